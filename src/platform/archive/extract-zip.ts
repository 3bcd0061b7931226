import { isUtf8 } from "node:buffer";
import { once } from "node:events";
import fs from "node:fs";
import { pipeline, Readable } from "node:stream";
import { buffer } from "node:stream/consumers";
import { promisify } from "node:util";
import { crc32, createInflateRaw, inflateRawSync } from "node:zlib";
import yauzl from "yauzl";
import { messageOf } from "../errors/message.js";
import { ArchiveError, type Entry, type Extracted, type ExtractOptions } from "./entry.js";
import { TreeWriter } from "./tree-writer.js";

/** An entry up to this size is read and inflated in one call. */
const SMALL_BYTES = 256 * 1024;
const LOCAL_HEADER = { bytes: 30, signature: 0x04034b50 };
const [STORED, DEFLATED] = [0, 8];
const UNIX_SYSTEMS = [3, 19];
const { S_IFMT, S_IFDIR, S_IFLNK, S_IFREG } = fs.constants;

const broken = (name: string, problem: string): ArchiveError =>
  new ArchiveError("broken", `archive entry ${JSON.stringify(name)} ${problem}`);

/**
 * Reads a zip file for yauzl. It is synchronous because an asynchronous read of each header would take longer than
 * unpacking a typical source file.
 */
class DescriptorReader extends yauzl.RandomAccessReader {
  constructor(private readonly descriptor: number) {
    super();
  }

  bytesAt(position: number, length: number): Buffer {
    const bytes = Buffer.allocUnsafe(length);
    if (fs.readSync(this.descriptor, bytes, 0, length, position) < length) {
      throw new ArchiveError("broken", "archive is truncated");
    }
    return bytes;
  }

  *chunksAt(position: number, length: number): Iterable<Buffer> {
    for (let done = 0; done < length; done += SMALL_BYTES) {
      yield this.bytesAt(position + done, Math.min(SMALL_BYTES, length - done));
    }
  }

  override read(into: Buffer, offset: number, length: number, position: number, done: (error: Error | null) => void) {
    let failure: Error | null = null;
    try {
      this.bytesAt(position, length).copy(into, offset);
    } catch (error) {
      failure = error as Error;
    }
    queueMicrotask(() => done(failure));
  }
}

function nameOf({ fileNameRaw, generalPurposeBitFlag, extraFields, versionMadeBy }: yauzl.Entry): string {
  // Info-ZIP and macOS write UTF-8 names without setting the UTF-8 flag (0x800). A backslash is a separator only in
  // archives that were not made on Unix.
  const flags = generalPurposeBitFlag | (isUtf8(fileNameRaw) ? 0x800 : 0);
  const keepBackslashes = UNIX_SYSTEMS.includes(versionMadeBy >> 8);
  return yauzl.getFileNameLowLevel(flags, fileNameRaw, extraFields, keepBackslashes);
}

function entryOf(zipped: yauzl.Entry): Entry {
  const name = nameOf(zipped);
  const mode = UNIX_SYSTEMS.includes(zipped.versionMadeBy >> 8) ? zipped.externalFileAttributes >>> 16 : 0;
  const kind = name.endsWith("/") ? S_IFDIR : mode & S_IFMT || S_IFREG;
  const types: Record<number, Entry["type"]> = { [S_IFDIR]: "directory", [S_IFLNK]: "symlink", [S_IFREG]: "file" };
  return {
    name,
    // The `zip` program marks data that it read from a pipe as a FIFO, so a special entry with content is a file.
    type: types[kind] ?? (zipped.uncompressedSize > 0 ? "file" : "special"),
    mode: mode || (kind === S_IFDIR ? 0o755 : 0o644),
    modified: zipped.getLastModDate().getTime(),
    size: zipped.uncompressedSize,
  };
}

function inflated(reader: DescriptorReader, zipped: yauzl.Entry, name: string): Iterable<Buffer> | Readable {
  const { compressionMethod, compressedSize, uncompressedSize, relativeOffsetOfLocalHeader } = zipped;
  if (zipped.isEncrypted()) throw broken(name, "is encrypted");
  const header = reader.bytesAt(relativeOffsetOfLocalHeader, LOCAL_HEADER.bytes);
  if (header.readUInt32LE(0) !== LOCAL_HEADER.signature) throw broken(name, "is corrupt: its header is missing");
  const start = relativeOffsetOfLocalHeader + LOCAL_HEADER.bytes + header.readUInt16LE(26) + header.readUInt16LE(28);
  if (compressionMethod !== STORED && compressionMethod !== DEFLATED) {
    throw broken(name, `uses compression method ${compressionMethod}; only store and deflate are supported`);
  }
  // Many entries can point to the same compressed data. The size limit counts unpacked bytes, so without this check an
  // archive could make us read a large block again and again for almost no output.
  if (compressedSize > uncompressedSize * 2 + 1024) throw broken(name, "is corrupt: its sizes disagree");
  const chunks = () => Readable.from(reader.chunksAt(start, compressedSize), { objectMode: false });
  if (uncompressedSize > SMALL_BYTES) {
    if (compressionMethod === STORED) return chunks();
    return pipeline(chunks(), createInflateRaw({ chunkSize: 64 * 1024 }), () => undefined);
  }
  const bytes = reader.bytesAt(start, compressedSize);
  const isStored = compressionMethod === STORED || compressedSize === 0;
  return [isStored ? bytes : inflateRawSync(bytes, { maxOutputLength: uncompressedSize + 1 })];
}

async function* contentOf(reader: DescriptorReader, zipped: yauzl.Entry, name: string): AsyncIterable<Buffer> {
  let checksum = 0;
  let size = 0;
  try {
    for await (const chunk of inflated(reader, zipped, name)) {
      size += chunk.length;
      if (size > zipped.uncompressedSize) break;
      if (chunk.length > 0) checksum = crc32(chunk, checksum);
      yield chunk;
    }
  } catch (error) {
    throw error instanceof ArchiveError ? error : broken(name, `is corrupt: ${messageOf(error)}`);
  }
  if (size !== zipped.uncompressedSize) throw broken(name, "is corrupt: its size is not the one recorded");
  if (checksum !== zipped.crc32) throw broken(name, "is corrupt: CRC mismatch");
}

async function* listing(reader: DescriptorReader, size: number): AsyncIterable<yauzl.Entry> {
  const open = promisify<yauzl.RandomAccessReader, number, yauzl.Options, yauzl.ZipFile>(yauzl.fromRandomAccessReader);
  try {
    const zip = await open(reader, size, { lazyEntries: true, autoClose: false, decodeStrings: false });
    for (let index = 0; index < zip.entryCount; index++) {
      const next = once(zip, "entry");
      zip.readEntry();
      yield (await next)[0];
    }
  } catch (error) {
    if (error instanceof ArchiveError) throw error;
    const hasNoEnd = /end of central directory record signature/i.test(messageOf(error));
    throw new ArchiveError(
      "broken",
      hasNoEnd ? "not a zip archive, or a truncated one" : `archive is corrupt: ${messageOf(error)}`,
    );
  }
}

/** Unpacks a zip file into `root`. Set-id bits are dropped. After a failure, `root` holds the entries before it. */
export async function extractZip(file: string, root: string, options: ExtractOptions): Promise<Extracted> {
  const descriptor = fs.openSync(file, "r");
  try {
    const reader = new DescriptorReader(descriptor);
    const writer = new TreeWriter(root, options);
    for await (const zipped of listing(reader, fs.fstatSync(descriptor).size)) {
      const entry = entryOf(zipped);
      const content = contentOf(reader, zipped, entry.name);
      const isLink = entry.type === "symlink" && entry.size < SMALL_BYTES;
      await writer.add(isLink ? { ...entry, target: (await buffer(content)).toString() } : entry, content);
    }
    return await writer.finish();
  } finally {
    fs.closeSync(descriptor);
  }
}
