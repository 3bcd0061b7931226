import fs from "node:fs";
import path from "node:path";
import { execa } from "execa";
import { scratchDirectory, writeFiles } from "./scratch.js";

export const APT_PROGRAMS = ["apt-get", "apt-cache", "dpkg", "dpkg-deb"];

const DIRECTORIES = [
  "etc/apt/apt.conf.d",
  "etc/apt/preferences.d",
  "etc/apt/sources.list.d",
  "var/cache/apt/archives/partial",
  "var/lib/apt/lists/partial",
  "var/lib/dpkg/updates",
  "var/log/apt",
];

const installedPackage = (name) =>
  `Package: ${name}\nStatus: install ok installed\nMaintainer: Nobody\nArchitecture: all\nVersion: 999\nDescription: Pretended\n\n`;

/**
 * Real apt and dpkg on a scratch root that has no sources yet. They read none of this machine's apt settings and
 * install nothing on it. `installed` names system packages that the root pretends to have.
 */
export function aptRoot({ installed = [] } = {}) {
  const root = scratchDirectory();
  // Run as root, apt downloads as the user _apt, who must be able to get in.
  fs.chmodSync(root, 0o755);
  for (const name of DIRECTORIES) fs.mkdirSync(path.join(root, name), { recursive: true });
  writeFiles(root, {
    "var/lib/dpkg/status": installed.map(installedPackage).join(""),
    ...Object.fromEntries(installed.map((name) => [`var/lib/dpkg/info/${name}.list`, ""])),
    "apt.conf": `Dir "${root}/";
      Dir::State::status "${root}/var/lib/dpkg/status";
      DPkg::Options { "--root=${root}"; "--log=${root}/var/log/dpkg.log"; "--force-not-root"; };\n`,
  });
  // The environment is replaced, so that no proxy variable leads away from the test's server.
  const env = { APT_CONFIG: path.join(root, "apt.conf"), PATH: `${process.env.PATH}:/usr/sbin:/sbin`, LC_ALL: "C" };
  const run = async (program, args) =>
    (await execa(program, args, { env, extendEnv: false, all: true, cwd: root })).all;

  const apt = {
    env,
    path: (...names) => path.join(root, ...names),
    read: (...names) => fs.readFileSync(apt.path(...names), "utf8"),
    /** Runs `apt-get`, and resolves to its output. Rejects if it fails, or even warns as it does of a bad signature. */
    async get(...args) {
      const output = await run("apt-get", ["--yes", ...args]);
      if (/^(W|E|N|Err):/m.test(output)) throw new Error(output);
      return output;
    },
    cache: (...args) => run("apt-cache", args),
    /** Resolves to what the sources offer, as sorted lines of `NAME VERSION ARCHITECTURE`. */
    async offered() {
      const stanzas = (await apt.cache("dumpavail")).split("\n\n").filter((stanza) => stanza.trim());
      const field = (stanza, name) => new RegExp(`^${name}: (.*)$`, "m").exec(stanza)[1];
      return stanzas
        .map((stanza) => ["Package", "Version", "Architecture"].map((name) => field(stanza, name)).join(" "))
        .sort();
    },
  };
  return apt;
}

/**
 * An `aptRoot` whose one source is a repository of a test's server. `base` is the site's or the tenant's URL with a
 * final slash, and `suite` is such as `debian12/default/`.
 */
export async function aptClient(base, suite, options = {}) {
  const apt = aptRoot(options);
  const reply = await fetch(`${base}-/apt/key.asc`);
  if (!reply.ok) throw new Error(`no key: ${reply.status} ${await reply.text()}`);
  writeFiles(apt.path("etc/apt"), {
    "keyrings/site.asc": await reply.text(),
    "sources.list": `deb [signed-by=${apt.path("etc/apt/keyrings/site.asc")}] ${base}-/apt/ ${suite}\n`,
  });
  return apt;
}
