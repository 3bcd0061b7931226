import fs from "node:fs";
import path from "node:path";
import { buffer } from "node:stream/consumers";
import tar from "tar-stream";
import yazl from "yazl";
import { extractTar } from "../../../src/platform/archive/extract-tar.js";
import { extractZip } from "../../../src/platform/archive/extract-zip.js";
import { scratchDirectory } from "../../support/scratch.js";

export const LIMITS = { maxBytes: 10_000_000, maxEntries: 1000 };

/** Entries are `{ name, content }` for a file, `{ name, link }` for a symbolic link, and `name/` for a directory. */
export function tarOf(entries) {
  const pack = tar.pack();
  for (const { content = "", link, ...header } of entries) {
    const type = link ? "symlink" : header.name.endsWith("/") ? "directory" : "file";
    pack.entry({ type, linkname: link, ...header }, content);
  }
  pack.finalize();
  return buffer(pack);
}

export async function zipOf(entries) {
  const zip = new yazl.ZipFile();
  // The zip library refuses unsafe names, so each is written as a placeholder of the same length and patched in later.
  const standIn = (index) => String.fromCharCode(0x41 + index).repeat(Buffer.byteLength(entries[index].name));
  entries.forEach(({ content = "", link, mode = 0o644, mtime, compress }, index) => {
    zip.addBuffer(Buffer.from(link ?? content), standIn(index), { mode: link ? 0o120777 : mode, mtime, compress });
  });
  zip.end();
  const bytes = await buffer(zip.outputStream);
  let position = bytes.readUInt32LE(bytes.length - 6);
  for (const { name } of entries) {
    bytes.write(name, position + 46);
    position += 46 + bytes.readUInt16LE(position + 28) + bytes.readUInt16LE(position + 30);
  }
  return bytes;
}

export const FORMATS = [
  { format: "tar", make: tarOf, extract: extractTar },
  { format: "zip", make: zipOf, extract: extractZip },
];

/** Unpacks `bytes` into `root`, which lies beside a directory `outside` that holds one file. */
export function unpacking(extract, bytes, options = {}, prepare = (_root) => undefined) {
  const directory = scratchDirectory({ archive: bytes, "outside/kept": "kept" });
  const root = path.join(directory, "root");
  fs.mkdirSync(root);
  prepare(root);
  return { directory, root, done: extract(path.join(directory, "archive"), root, { ...LIMITS, ...options }) };
}
