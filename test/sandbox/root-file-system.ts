import { execFileSync } from "node:child_process";
import { createHash } from "node:crypto";
import fs from "node:fs";
import { findProgram } from "../../src/platform/process/find-program.js";
import { tarOf } from "../platform/archive/fixtures.js";

const PROGRAMS = ["sh", "cat", "chown", "id", "sleep", "stat"];

/** Tar entries of a tiny system: these programs of the host, in `bin/`, and their libraries. */
export function systemEntries(programs = PROGRAMS) {
  const sources = programs.map(findProgram);
  const libraries = new Set(execFileSync("ldd", sources, { encoding: "utf8" }).match(/\/\S+(?= \(0x)/g));
  const entry = (name, source) => ({ name, content: fs.readFileSync(source), mode: 0o755 });
  return [
    ...programs.map((name, index) => entry(`bin/${name}`, sources[index])),
    ...[...libraries].map((library) => entry(library.slice(1), library)),
    { name: "etc/passwd", content: "root:x:0:0::/root:/bin/sh\n" },
    { name: "etc/group", content: "root:x:0:\n" },
  ];
}

let made;

/** The archive of a root file system, and its checksum. */
export function rootFileSystem() {
  made ??= tarOf([
    ...systemEntries(),
    { name: "etc/release", content: "tiny\n" },
    { name: "etc/resolv.conf", link: "/run/nowhere" },
    { name: "var/mail/", uid: 8, gid: 12, mode: 0o775 },
    { name: "sbin", link: "/bin" },
    { name: "dev/null", type: "character-device" },
  ]).then((archive) => ({ archive, sha256: createHash("sha256").update(archive).digest("hex") }));
  return made;
}
