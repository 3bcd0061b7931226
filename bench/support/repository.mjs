// A site as `brep init` makes it, with a repository of any size.
import { execFileSync, spawn } from "node:child_process";
import { createHash } from "node:crypto";
import { once } from "node:events";
import fs from "node:fs";
import http from "node:http";
import path from "node:path";
import { buffer } from "node:stream/consumers";
import { gzipSync } from "node:zlib";
import tar from "tar-stream";
import { parseVersion } from "../../dist/build2/version.js";
import { loadConfig } from "../../dist/config/config.js";
import { openRepository } from "../../dist/repository/open.js";
import { newRelease } from "../../dist/repository/release.js";
import { prepareRepository } from "../../dist/repository/sections.js";
import { Site } from "../../dist/site/site.js";

export const MAIN = path.join(import.meta.dirname, "../../dist/cli/main.js");
const TOPICS = [
  "parser",
  "logging",
  "network",
  "graphics",
  "audio",
  "crypto",
  "database",
  "testing",
  "math",
  "unicode",
];
const PROSE = "It builds on every platform, has few dependencies, and is documented in its headers.\n";
const BOOTSTRAP = "project = sample\n\nusing version\nusing config\nusing test\nusing install\nusing dist\n";

export const sha256 = (data) => createHash("sha256").update(data).digest("hex");
export const median = (values) => values.toSorted((a, b) => a - b)[values.length >> 1];
export const nameOf = (number) => `lib${TOPICS[number % TOPICS.length]}-${number.toString(36)}x`;

/** About 1.4 KB in the index, as a package fresh from `bdep new` is. */
function releaseOf(number, versionText) {
  const name = nameOf(number);
  const values = [
    ["name", name],
    ["version", versionText],
    ["summary", `A C++ library for ${TOPICS[number % TOPICS.length]} and ${TOPICS[(number >> 4) % TOPICS.length]}`],
    ["license", "MIT"],
    ["description", `# ${name}\n\n${PROSE.repeat(12)}`],
    ["description-type", "text/markdown;variant=GFM"],
    ...(number > 0 ? [["depends", `${nameOf(0)} ^1.0.0`]] : []),
    ["bootstrap-build", BOOTSTRAP],
  ];
  const location = `${name}/${name}-${versionText}.tar.gz`;
  const facts = { section: "", name, version: parseVersion(versionText), location, sha256sum: sha256(location) };
  return newRelease({ ...facts, size: 1000, published: number, replaced: [] }, values);
}

/** Only the index is written. The archives are not there, so a publish that read one would fail. */
export async function createSite(directory, { packages, versions, isSigned, hasOwners }) {
  const config = path.join(directory, "brep.conf");
  const brep = (...args) => execFileSync(process.execPath, [MAIN, ...args], { stdio: "pipe" });
  brep("init", directory);
  fs.appendFileSync(config, "\nhost https://pkg.example.org\n");
  if (isSigned) brep("repo", "key", "--config", config, "--organization", "Example", "--email", "admin@example.org");
  const repository = openRepository(new Site(loadConfig(config)));
  await prepareRepository(repository, new Map());
  await repository.change((draft) => {
    for (let number = 0; number < packages; number++) {
      for (let minor = 0; minor < versions; minor++) draft.add(releaseOf(number, `1.${minor}.0`));
    }
    // On a site with tokens every package has an owner, and each commit writes them all.
    if (hasOwners) draft.owners = new Map(draft.releases.map(({ key }) => [key, "team"]));
  });
  await repository.idle();
  return { config, layout: repository.layout };
}

export async function startServer(config) {
  const args = [MAIN, "serve", "--config", config, "--listen", "127.0.0.1:0"];
  const child = spawn(process.execPath, args, { stdio: ["ignore", "ignore", "pipe"] });
  const exit = once(child, "exit");
  let log = "";
  const base = await new Promise((resolve, reject) => {
    child.stderr.on("data", (text) => {
      log = (log + text).slice(-4000);
      const url = /listening on (\S+)/.exec(log)?.[1];
      if (url) resolve(url);
    });
    void exit.then(() => reject(new Error(log)));
  });
  const agent = new http.Agent({ keepAlive: true });
  return {
    pid: child.pid,
    url: base,
    /** Resolves to the body, and throws unless the status is 200. */
    async request(target, { body, ...options } = {}) {
      const [reply] = await once(http.request(new URL(target, base), { agent, ...options }).end(body), "response");
      const content = await buffer(reply);
      if (reply.statusCode !== 200) throw new Error(`${target}: ${reply.statusCode} ${content}\n${log}`);
      return content;
    },
    async stop() {
      agent.destroy();
      child.kill();
      await exit;
    },
  };
}

/** The options of a request that submits a small package. */
export async function submissionOf(name, version, readme = PROSE.repeat(12), values = "") {
  const pack = tar.pack();
  const manifest = `: 1\nname: ${name}\nversion: ${version}\nsummary: New\nlicense: MIT\ndescription-file: README.md\n${values}`;
  const files = { manifest, "README.md": readme, "build/bootstrap.build": BOOTSTRAP };
  for (const [file, text] of Object.entries(files)) pack.entry({ name: `${name}-${version}/${file}` }, text);
  pack.finalize();
  const archive = gzipSync(await buffer(pack));
  return formRequest({ archive: new File([archive], `${name}-${version}.tar.gz`), sha256sum: sha256(archive) });
}

/** The options of a request that posts these fields. */
export async function formRequest(fields) {
  const form = new FormData();
  for (const [name, value] of Object.entries(fields)) form.append(name, value);
  const encoded = new Response(form);
  const headers = { "content-type": encoded.headers.get("content-type") };
  return { method: "POST", headers, body: Buffer.from(await encoded.arrayBuffer()) };
}

export async function timed(work) {
  const start = performance.now();
  await work();
  return performance.now() - start;
}
