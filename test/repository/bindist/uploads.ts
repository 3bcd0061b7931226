import { randomUUID } from "node:crypto";
import fs from "node:fs";
import path from "node:path";
import { buffer } from "node:stream/consumers";
import { execa } from "execa";
import tar from "tar-stream";
import { create } from "../../../src/builtin/bindist.js";
import { asHandler } from "../../../src/builtin/run.js";
import { loadConfig } from "../../../src/config/config.js";
import { serializeManifest, serializeManifestList } from "../../../src/manifest/serialize.js";
import { Site } from "../../../src/site/site.js";
import { PROJECT } from "../../support/brep.js";
import { writeFiles } from "../../support/scratch.js";

export const TIMESTAMP = "2026-03-04T05:06:07Z";
export const FILE = "libgear-1.2.0-x86_64-debian12.tar.xz";
export const VERSION_DIRECTORY = "archive/debian12/gears/libgear/1.2.0";

const pairs = (values) => Object.entries(values).filter(([, value]) => value !== undefined);

export function resultManifest(files = [FILE], head = {}) {
  return serializeManifestList([
    pairs({ distribution: "archive", "os-release-name-id": "debian", "os-release-version-id": "12", ...head }),
    ...files.map((file) =>
      pairs(typeof file === "string" ? { "package-file-type": "tar.xz", "package-file-path": file } : file),
    ),
  ]);
}

/** `entries` maps a name to its content, or to a tar header. */
export function tarOf(entries) {
  const pack = tar.pack();
  for (const [name, entry] of pairs(entries)) {
    const { content = "", ...header } = typeof entry === "string" ? { content: entry } : entry;
    pack.entry({ name, mtime: new Date(0), ...header }, content);
  }
  pack.finalize();
  return buffer(pack);
}

/** An archive of `files` (name to content) and their result manifest. `entries` adds to it or overrides. */
export function archiveOf({ instance = "archive", files = { [FILE]: "binary" }, head = {}, entries = {} } = {}) {
  return tarOf({
    [`${instance}/bindist-result.manifest`]: resultManifest(Object.keys(files), head),
    ...Object.fromEntries(Object.entries(files).map(([name, content]) => [`${instance}/${name}`, content])),
    ...entries,
  });
}

/** Makes a request directory in a site, as the server would. */
export async function uploadDirectory(site, { request = {}, archive = undefined, ...contents } = {}) {
  const directory = site.path("requests", randomUUID());
  const values = {
    instance: contents.instance ?? "archive",
    archive: "upload.tar",
    timestamp: TIMESTAMP,
    name: "libgear",
    version: "1.2.0",
    project: "gears",
    "package-config": "default",
    target: "x86_64-linux-gnu",
    ...request,
  };
  writeFiles(directory, {
    "request.manifest": serializeManifest(pairs(values)),
    "upload.tar": archive ?? (await archiveOf(contents)),
  });
  return directory;
}

/** Runs `builtin:bindist` in this process. */
export async function publish(site, upload = {}, args = []) {
  await using parts = new Site(loadConfig(site.config));
  const handler = asHandler(create(args, { site: parts }));
  const run = { log: parts.log, signal: new AbortController().signal, onStart() {} };
  return await handler(await uploadDirectory(site, upload), run);
}

export const runExecutable = (...args) =>
  execa(path.join(PROJECT, "handlers-examples/bindist"), args, { reject: false, stripFinalNewline: false });

/** Every file and link below a directory, hidden ones too. */
export function treeOf(directory, prefix = "") {
  if (!fs.existsSync(directory)) return [];
  const entries = fs.readdirSync(directory, { withFileTypes: true }).flatMap((entry) => {
    const [file, name] = [path.join(directory, entry.name), prefix + entry.name];
    if (entry.isSymbolicLink()) return `${name} -> ${fs.readlinkSync(file)}`;
    if (!entry.isDirectory()) return name;
    return fs.readdirSync(file).length === 0 ? `${name}/` : treeOf(file, `${name}/`);
  });
  return entries.sort();
}
