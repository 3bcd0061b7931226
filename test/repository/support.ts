import { createHash, publicDecrypt, X509Certificate } from "node:crypto";
import fs from "node:fs";
import path from "node:path";
import { gzipSync } from "node:zlib";
import { expect, onTestFinished } from "vitest";
import { loadConfig } from "../../src/config/config.js";
import { parseManifest, parseManifestList } from "../../src/manifest/parse.js";
import { Log } from "../../src/platform/log/log.js";
import { openRepository } from "../../src/repository/open.js";
import { publish } from "../../src/repository/publish.js";
import { readSubmission } from "../../src/repository/submission.js";
import { Site } from "../../src/site/site.js";
import { tarOf } from "../platform/archive/fixtures.js";
import { scratchDirectory } from "../support/scratch.js";
import { SUBMIT } from "../support/site.js";

export const PUBLISH = { ...SUBMIT, "submit-handler": "builtin:publish", "repository-dir": "repository" };
export const IDENTITY = ["--organization", "Example, Inc", "--email", "admin@example.org"];

export const sha256 = (data) => createHash("sha256").update(data).digest("hex");

/** Makes an archive of `NAME/VERSION`, with `lines` appended to its manifest. */
export async function packageOf(label, lines = "", files = {}) {
  const [name, version] = label.split("/");
  const summary = lines.includes("summary:") ? "" : "summary: A sample\n";
  const all = {
    manifest: `: 1\nname: ${name}\nversion: ${version}\n${summary}license: MIT\n${lines}\n`,
    "build/bootstrap.build": `project = ${name}\n`,
    ...files,
  };
  const entries = Object.entries(all).map(([file, content]) => ({ name: `${name}-${version}/${file}`, content }));
  const bytes = gzipSync(await tarOf(entries.map((entry) => ({ ...entry, mtime: new Date(0) }))));
  return { file: `${name}-${version}.tar.gz`, bytes, sha256sum: sha256(bytes) };
}

/** Submits an archive. Given `NAME/VERSION` instead, it makes a minimal archive of that package. */
export async function submit(site, what, fields = {}, token = undefined) {
  const { file, bytes, sha256sum } = typeof what === "string" ? await packageOf(what) : await what;
  const headers = token ? { authorization: `Bearer ${token}` } : {};
  return site.post("?submit", { archive: new File([bytes], file), sha256sum, ...fields }, headers);
}

/** A request directory, as a handler gets it. */
export async function submissionDirectory(what, lines = "") {
  const { file, bytes, sha256sum } = typeof what === "string" ? await packageOf(what) : await what;
  const reference = sha256sum.slice(0, 12);
  const request = `: 1\narchive: ${file}\nsha256sum: ${sha256sum}\n${lines}`;
  const parent = scratchDirectory({ [`${reference}/${file}`]: bytes, [`${reference}/request.manifest`]: request });
  return path.join(parent, reference);
}

/** Opens a site's repository in the test's process, which then writes to it alongside the server. */
export function openHere({ config }) {
  const site = new Site(loadConfig(config), new Log(() => undefined));
  onTestFinished(() => site[Symbol.asyncDispose]());
  const repository = openRepository(site);
  const read = async (what) => readSubmission(await submissionDirectory(what), site.config);
  const add = (submission) => publish(repository, submission, site.config["repository-section"]);
  return { site, repository, read, add, publish: async (what) => add(await read(what)) };
}

/** Makes the checks of `bpkg fetch` and of every download on a section's plain files. Returns its `NAME/VERSION`s. */
export function fetchable(site, section = "") {
  const read = (file) => fs.readFileSync(site.path("repository/1", section, file));
  const [header, ...entries] = parseManifestList(read("packages.manifest")).map(Object.fromEntries);
  expect(header.sha256sum).toBe(sha256(read("repositories.manifest")));
  const certificate = new Map(parseManifestList(read("repositories.manifest")).flat()).get("certificate");
  const { sha256sum, signature } = Object.fromEntries(parseManifest(read("signature.manifest")));
  expect(sha256sum).toBe(sha256(read("packages.manifest")));
  expect(signature !== undefined).toBe(certificate !== undefined);
  if (certificate) {
    const { publicKey } = new X509Certificate(certificate);
    expect(publicDecrypt(publicKey, Buffer.from(signature, "base64")).toString()).toBe(sha256sum);
  }
  for (const { location, sha256sum } of entries) expect(sha256(read(location)), location).toBe(sha256sum);
  return entries.map(({ name, version }) => `${name}/${version}`);
}

/** Runs a command that must succeed, and resolves to what it printed. */
export async function run(site, ...args) {
  const { exitCode, stdout, stderr } = await site.brep(...args);
  expect(exitCode, stderr).toBe(0);
  return stdout;
}

/** Runs a command that must fail, and resolves to its message. */
export async function fails(site, ...args) {
  const { exitCode, stdout, stderr } = await site.brep(...args);
  expect(exitCode, stdout).toBe(1);
  expect(stderr).not.toMatch(/^\s+at /m);
  return stderr;
}

/** Returns a generator of random numbers in [0, 1), which gives the same sequence for the same seed. */
export function seeded(seed) {
  let count = 0;
  return () => Number.parseInt(sha256(`${seed} ${count++}`).slice(0, 8), 16) / 2 ** 32;
}
