import { createReadStream } from "node:fs";
import { Readable } from "node:stream";
import tar from "tar-stream";
import { messageOf } from "../errors/inspect.js";
import { decompress } from "./decompress.js";
import { ArchiveError, type Entry, type Extracted, type ExtractOptions } from "./entry.js";
import { type Content, TreeWriter } from "./tree-writer.js";

const BLOCK = 512;
/** Room for headers and padding: an endless run of either must not keep us reading. */
const OVERHEAD_BYTES = 16 * 1024 * 1024;
const OVERHEAD_BYTES_PER_ENTRY = 16 * 1024;

type Header = tar.Header & { byteOffset?: number; pax?: Record<string, string> | null };
/** The library's types leave out its own options. This one admits archives older than ustar. */
const PARSER_OPTIONS: object = { allowUnknownFormat: true };

const TYPES: Readonly<Record<string, Entry["type"]>> = {
  file: "file",
  "contiguous-file": "file",
  directory: "directory",
  symlink: "symlink",
  link: "hardlink",
};

function entryOf({ name, type, mode = 0, mtime, size = 0, linkname, uid = 0, gid = 0, pax }: Header): Entry {
  if (Object.keys(pax ?? {}).some((key) => key.startsWith("GNU.sparse."))) {
    throw new ArchiveError("broken", `archive entry ${JSON.stringify(name)} is a sparse file, which is not supported`);
  }
  return {
    name,
    type: type === "file" && name.endsWith("/") ? "directory" : (TYPES[type ?? ""] ?? "special"),
    mode,
    modified: pax?.mtime ? Math.round(Number(pax.mtime) * 1000) : (mtime?.getTime() ?? 0),
    size: type === "directory" ? 0 : size,
    target: linkname ?? undefined,
    owner: { uid, gid },
  };
}

/**
 * Unpacks a tar archive, plain or compressed, from a file or a stream into `root`. Set-id bits and owners are dropped.
 * After a failure, `root` holds the entries that came before it.
 */
export async function extractTar(
  source: string | AsyncIterable<Uint8Array>,
  root: string,
  options: ExtractOptions,
): Promise<Extracted> {
  const writer = new TreeWriter(root, options);
  const parser = tar.extract(PARSER_OPTIONS);
  let received = 0;
  let allowed = OVERHEAD_BYTES;
  let endOfEntries = 0;
  let parserFailure: unknown;
  let sourceFailure: unknown;

  async function* measured(): AsyncIterable<Uint8Array> {
    for await (const chunk of decompress(typeof source === "string" ? createReadStream(source) : source)) {
      received += chunk.length;
      if (received > allowed) throw new ArchiveError("too-large", "archive has too much padding or header data");
      yield chunk;
    }
  }
  const input = Readable.from(measured(), { objectMode: false, signal: options.signal });
  input.on("error", (error) => {
    sourceFailure = error;
    parser.destroy(error);
  });
  parser.on("error", (error) => {
    parserFailure = error;
  });
  input.pipe(parser);

  let ownFailure: unknown;
  try {
    for await (const content of parser) {
      const header = content.header as Header;
      const entry = entryOf(header);
      allowed += OVERHEAD_BYTES_PER_ENTRY + (entry.type === "file" ? entry.size : 0);
      endOfEntries = (header.byteOffset ?? 0) + Math.ceil(entry.size / BLOCK) * BLOCK;
      await writer.add(entry, content as Content).catch((error) => {
        if (error instanceof ArchiveError || "syscall" in Object(error) || options.signal?.aborted) ownFailure = error;
        throw error;
      });
      if (entry.type !== "file") content.resume();
    }
  } catch (error) {
    if (ownFailure ?? sourceFailure ?? !parserFailure) throw ownFailure ?? sourceFailure ?? error;
    if (error instanceof ArchiveError) throw error;
    const isCut = /end of data/.test(messageOf(parserFailure));
    if (endOfEntries === 0) throw new ArchiveError("broken", "not a tar archive");
    throw new ArchiveError("broken", isCut ? "archive is truncated" : "archive is corrupt: invalid tar header");
  } finally {
    input.destroy();
  }
  // The parser accepts an archive that stops between two entries; a whole one ends with a block of zeros.
  if (received < endOfEntries + BLOCK) {
    throw new ArchiveError("broken", received === 0 ? "archive is empty" : "archive is truncated");
  }
  return writer.finish();
}
