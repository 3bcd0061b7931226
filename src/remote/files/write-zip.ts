import fs from "node:fs";
import { pipeline } from "node:stream";
import zlib from "node:zlib";
import { UserError } from "../../platform/errors/user-error.js";
import type { SelectedFile } from "./select-files.js";
import { centralHeader, dataDescriptor, endRecords, localHeader, type ZipEntry } from "./zip-records.js";

/** Up to this size a file is packed in one step, which costs a tenth of setting up streams for it. */
const SMALL_BYTES = 256 * 1024;
const MAX_BYTES = 2 ** 32 - 2;
const FASTEST = { level: 1 };

const openFile = (file: string): number => fs.openSync(file, fs.constants.O_NOFOLLOW | fs.constants.O_NONBLOCK);

function checkSize(bytes: number): void {
  if (bytes > MAX_BYTES) throw new UserError("an archive, and each file in it, must be smaller than 4 GiB");
}

function smallContent({ file, status, linkTarget }: SelectedFile): Buffer {
  if (!status.isFile()) return Buffer.from(linkTarget ?? "");
  const descriptor = openFile(file);
  try {
    return fs.readFileSync(descriptor);
  } finally {
    fs.closeSync(descriptor);
  }
}

async function* streamedEntry(file: string, entry: ZipEntry): AsyncGenerator<Buffer, ZipEntry> {
  const sums = { crc: 0, size: 0, packedSize: 0 };
  async function* measure(chunks: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
    for await (const chunk of chunks) {
      sums.crc = zlib.crc32(chunk, sums.crc);
      sums.size += chunk.length;
      yield chunk;
    }
  }
  yield localHeader(entry);
  const content = fs.createReadStream(file, { fd: openFile(file), highWaterMark: SMALL_BYTES });
  const deflate = zlib.createDeflateRaw({ ...FASTEST, chunkSize: 64 * 1024 });
  // The callback can ignore errors: `pipeline` also fails its last stream, which makes this loop throw.
  for await (const chunk of pipeline(content, measure, deflate, () => undefined)) {
    sums.packedSize += chunk.length;
    checkSize(Math.max(sums.size, sums.packedSize));
    yield chunk;
  }
  yield dataDescriptor({ ...entry, ...sums });
  return { ...entry, ...sums };
}

async function* entryOf(source: SelectedFile, offset: number, deflateSmall: boolean): AsyncGenerator<Buffer, ZipEntry> {
  const { status } = source;
  checkSize(status.size);
  const common = {
    name: status.isDirectory() ? `${source.name}/` : source.name,
    mode: status.mode & (fs.constants.S_IFMT | 0o777),
    // A time that was set in milliseconds can read back a microsecond short.
    modified: Math.floor(status.mtimeMs + 0.01),
    offset,
  };
  if (status.isFile() && status.size > SMALL_BYTES) {
    return yield* streamedEntry(source.file, {
      ...common,
      deflated: true,
      streamed: true,
      crc: 0,
      size: 0,
      packedSize: 0,
    });
  }
  const content = smallContent(source);
  const deflated = deflateSmall && status.isFile() && content.length > 0;
  const packed = deflated ? zlib.deflateRawSync(content, FASTEST) : content;
  const sums = { crc: zlib.crc32(content), size: content.length, packedSize: packed.length };
  const entry = { ...common, ...sums, deflated, streamed: false };
  yield Buffer.concat([localHeader(entry), packed]);
  return entry;
}

/** Streams a zip archive of these files, with their permissions and modification times. */
export async function* writeZip(files: readonly SelectedFile[], { deflateSmall = true } = {}): AsyncGenerator<Buffer> {
  const directory: Buffer[] = [];
  let batch: Buffer[] = [];
  let offset = 0;
  let yielded = 0;
  async function* pieces(): AsyncGenerator<Buffer> {
    for (const file of files) directory.push(centralHeader(yield* entryOf(file, offset, deflateSmall)));
    const start = offset;
    yield* directory;
    yield endRecords(files.length, start, offset - start);
  }
  for await (const piece of pieces()) {
    batch.push(piece);
    offset += piece.length;
    checkSize(offset);
    if (offset - yielded < 64 * 1024) continue;
    yield Buffer.concat(batch);
    [batch, yielded] = [[], offset];
  }
  yield Buffer.concat(batch);
}
