import { existsSync, realpathSync } from "node:fs";
import path from "node:path";
import { fileURLToPath } from "node:url";
import { isWithin } from "../../fsops/is-within.js";
import { SYSTEM_PATH } from "../../sandbox/options.js";
import { type Lines, literal, words } from "./unit-file.js";

const inPackage = (file: string): string => fileURLToPath(new URL(`../../../${file}`, import.meta.url));

/** This very installation of `brep`, so that a unit does not depend on what is on systemd's PATH. */
export const BREP = [process.execPath, inPackage("dist/cli/main.js")] as const;
export const CGROUP_SCRIPT = inPackage("etc/own-cgroup.sh");

/** Whom a service runs as, and which files it uses. */
export interface Footprint {
  readonly user: string;
  readonly workingDirectory: string;
  readonly writes: readonly string[];
  readonly reads: readonly string[];
  /** Programs that it or its children must find on PATH, besides Node. */
  readonly programs?: readonly string[];
}

/** Leaves out the paths that lie within another. */
export function outermost(paths: readonly string[]): string[] {
  const distinct = [...new Set(paths)].sort();
  return distinct.filter((each) => !distinct.some((other) => other !== each && isWithin(each, other)));
}

/** Resolves the links in a path whose last parts may not exist yet. */
const resolveLinks = (file: string): string =>
  existsSync(file) ? realpathSync(file) : path.join(resolveLinks(path.dirname(file)), path.basename(file));

/** The `[Unit]` lines of a service that needs the network and its data. */
export const unitLines = (description: string, { writes }: Footprint, after: readonly string[]): Lines => [
  `Description=${description}`,
  "Wants=network-online.target",
  `After=${["network-online.target", ...after].join(" ")}`,
  `RequiresMountsFor=${words(outermost(writes))}`,
];

/** Makes all but the service's own directories read-only, and hides the shared places that it has no file in. */
export function footprintLines({ user, workingDirectory, writes, reads, programs = [] }: Footprint): Lines {
  const used = [...BREP, ...programs, workingDirectory, ...writes, ...reads].flatMap((file) => [
    file,
    resolveLinks(file),
  ]);
  const uses = (...places: string[]): boolean => used.some((file) => places.some((place) => isWithin(file, place)));
  const ownPath = [...programs, BREP[0]]
    .map((file) => path.dirname(file))
    .filter((each) => !SYSTEM_PATH.split(":").includes(each));
  return [
    `User=${user}`,
    // The final slash keeps a last space or backslash from being read as syntax.
    `WorkingDirectory=${literal(path.join(workingDirectory, "/"))}`,
    ownPath.length > 0 && `Environment=${words([`PATH=${[...new Set(ownPath), SYSTEM_PATH].join(":")}`])}`,
    "ProtectSystem=strict",
    `ReadWritePaths=${words(outermost(writes))}`,
    `ProtectHome=${uses("/home", "/root", "/run/user") ? "read-only" : "true"}`,
    // Without a private /tmp, the shared one would be read-only.
    uses("/tmp", "/var/tmp") ? "ReadWritePaths=/tmp /var/tmp" : "PrivateTmp=true",
  ];
}
