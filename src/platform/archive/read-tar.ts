import { createReadStream } from "node:fs";
import { Readable } from "node:stream";
import tar from "tar-stream";
import { messageOf } from "../errors/message.js";
import { decompress } from "./decompress.js";
import { ArchiveError, type Entry } from "./entry.js";
import { TarEndCheck } from "./trailing-data.js";

const BLOCK = 512;
/** How many bytes of headers and padding are allowed, so that an endless run of either cannot keep us reading. */
const OVERHEAD_BYTES = 16 * 1024 * 1024;
const OVERHEAD_BYTES_PER_ENTRY = 16 * 1024;

type Header = tar.Header & { byteOffset?: number; pax?: Record<string, string> | null };
/** This option admits archives older than ustar. It is typed as `object` because tar-stream's types omit it. */
const PARSER_OPTIONS: object = { allowUnknownFormat: true };

const TYPES: Readonly<Record<string, Entry["type"]>> = {
  file: "file",
  "contiguous-file": "file",
  directory: "directory",
  symlink: "symlink",
  link: "hardlink",
};

function entryOf({ name, type, mode = 0, mtime, size = 0, linkname, uid = 0, gid = 0, pax }: Header): Entry {
  // tar-stream reports some encodings of the size as null, and would then wait for the content for ever.
  if (!Number.isSafeInteger(size)) throw new ArchiveError("broken", "archive is corrupt: invalid tar header");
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

export type TarSource = string | AsyncIterable<Uint8Array>;
type Visitor = (entry: Entry, content: AsyncIterable<Uint8Array>) => Promise<void>;

export interface ReadOptions {
  readonly signal?: AbortSignal | undefined;
  /** Refuses an archive that has anything but zeros after its last entry or after its compressed stream. */
  readonly refuseTrailingData?: boolean | undefined;
}

function brokenArchive(parserFailure: unknown, hasEntries: boolean): ArchiveError {
  if (!hasEntries) return new ArchiveError("broken", "not a tar archive");
  const isCut = /end of data/.test(messageOf(parserFailure));
  return new ArchiveError("broken", isCut ? "archive is truncated" : "archive is corrupt: invalid tar header");
}

/**
 * Calls `visit` for each entry of a plain or compressed tar archive. Content that `visit` leaves unread is skipped.
 * Names are passed on unchecked: `visit` must validate them, and limit sizes and counts.
 */
export async function readTar(source: TarSource, visit: Visitor, { signal, refuseTrailingData }: ReadOptions = {}) {
  const parser = tar.extract(PARSER_OPTIONS);
  const endCheck = refuseTrailingData ? new TarEndCheck() : undefined;
  let received = 0;
  let allowed = OVERHEAD_BYTES;
  let endOfEntries = 0;
  let sourceFailure: unknown;

  async function* measured(): AsyncIterable<Uint8Array> {
    const stored = typeof source === "string" ? createReadStream(source) : source;
    for await (const chunk of decompress(stored, refuseTrailingData)) {
      received += chunk.length;
      if (received > allowed) throw new ArchiveError("too-large", "archive has too much padding or header data");
      endCheck?.add(chunk);
      yield chunk;
    }
  }
  const input = Readable.from(measured(), { objectMode: false, signal });
  input.on("error", (error) => {
    sourceFailure = error;
    parser.destroy(error);
  });
  input.pipe(parser);

  /**
   * Wraps one of the parser's streams so that its errors become `ArchiveError`s, and so that leaving a loop over it
   * early does not destroy it.
   */
  function steps<Item>(stream: AsyncIterable<unknown>): AsyncIterable<Item> {
    const iterator = stream[Symbol.asyncIterator]() as AsyncIterator<Item>;
    const explain = (error: unknown): never => {
      throw sourceFailure ?? brokenArchive(error, endOfEntries > 0);
    };
    return { [Symbol.asyncIterator]: () => ({ next: () => iterator.next().catch(explain) }) };
  }

  try {
    for await (const stream of steps<AsyncIterable<unknown> & { header: Header }>(parser)) {
      const entry = entryOf(stream.header);
      allowed += OVERHEAD_BYTES_PER_ENTRY + (entry.type === "file" ? entry.size : 0);
      endOfEntries = (stream.header.byteOffset ?? 0) + Math.ceil(entry.size / BLOCK) * BLOCK;
      endCheck?.expectHeaderAt(endOfEntries);
      const content = steps<Uint8Array>(entry.size > 0 ? stream : Readable.from([]));
      await visit(entry, content);
      for await (const _skipped of content);
    }
  } finally {
    input.destroy();
    parser.destroy();
  }
  // A complete archive ends with a block of zeros. tar-stream does not check that, so it misses a cut between entries.
  if (received < endOfEntries + BLOCK) {
    throw new ArchiveError("broken", received === 0 ? "archive is empty" : "archive is truncated");
  }
  endCheck?.finish();
}
