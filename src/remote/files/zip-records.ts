// The records of the zip format, as PKWARE's APPNOTE defines them. yazl would do, except that it stores times in whole
// seconds. `make` would then not rebuild a source file that was edited within a second of the previous build.
// zip.js stores fractions, but takes about ten times as long for each small file, and a source tree has thousands.

export interface ZipEntry {
  readonly name: string;
  readonly mode: number;
  /** The modification time, in milliseconds since 1970. */
  readonly modified: number;
  readonly deflated: boolean;
  /** Whether the checksum and sizes follow the data, not being known before it. */
  readonly streamed: boolean;
  readonly offset: number;
  readonly crc: number;
  readonly size: number;
  readonly packedSize: number;
}

type Field = readonly [bytes: 1 | 2 | 4 | 8, value: number | bigint];

const MADE_ON_UNIX = 0x032d;
const VERSION_NEEDED = 20;
const UTF8_NAME = 0x0800;
const HAS_DESCRIPTOR = 0x0008;
const MILLISECONDS_FROM_1601 = 11_644_473_600_000;

function pack(...fields: Field[]): Buffer {
  const buffer = Buffer.allocUnsafe(fields.reduce((length, [bytes]) => length + bytes, 0));
  let at = 0;
  for (const [bytes, value] of fields) {
    at = bytes === 8 ? buffer.writeBigUInt64LE(BigInt(value), at) : buffer.writeUIntLE(Number(value), at, bytes);
  }
  return buffer;
}

const BLANK_LOCAL = Buffer.concat([pack([4, 0x04034b50])], 30);
const BLANK_CENTRAL = Buffer.concat([pack([4, 0x02014b50], [2, MADE_ON_UNIX])], 46);
const BLANK_TIMES = Buffer.concat([
  pack([2, 0x000a], [2, 32], [4, 0], [2, 1], [2, 24], [8, 0], [8, 0], [8, 0]),
  pack([2, 0x5455], [2, 5], [1, 1], [4, 0]),
]);

const clamp = (value: number, low: number, high: number): number => Math.min(Math.max(value, low), high);

function dosTime(modified: number): number {
  const at = new Date(clamp(modified, Date.UTC(1980, 0, 2), Date.UTC(2107, 0)));
  const date = ((at.getFullYear() - 1980) << 9) | ((at.getMonth() + 1) << 5) | at.getDate();
  return date * 0x10000 + ((at.getHours() << 11) | (at.getMinutes() << 5) | (at.getSeconds() >> 1));
}

/** Writes the time twice: in the NTFS field, which has fractions of a second, and in the field that `unzip` reads. */
function writeTimes(view: DataView, at: number, modified: number): void {
  // Readers that convert this in floating point can round down by a millisecond. Adding 10 microseconds prevents it.
  const ticks = BigInt(Math.max(0, modified + MILLISECONDS_FROM_1601)) * 10_000n + 100n;
  for (let index = 0; index < 3; index++) view.setBigUint64(at + 12 + 8 * index, ticks, true);
  view.setUint32(at + 41, clamp(Math.floor(modified / 1000), 0, 2 ** 31 - 1), true);
}

/**
 * Fills in a copy of `blank`, from offset `at`, with the fields that both kinds of header have, and adds the name and
 * the times. It does not use `pack`, which for thousands of files would take longer than reading them.
 */
function header(entry: ZipEntry, blank: Buffer, at: number): Buffer {
  const name = Buffer.from(entry.name);
  const record = Buffer.concat([blank, name, BLANK_TIMES]);
  const view = new DataView(record.buffer, record.byteOffset, record.length);
  view.setUint16(at, VERSION_NEEDED, true);
  view.setUint16(at + 2, UTF8_NAME | (entry.streamed ? HAS_DESCRIPTOR : 0), true);
  view.setUint16(at + 4, entry.deflated ? 8 : 0, true);
  view.setUint32(at + 6, dosTime(entry.modified), true);
  view.setUint32(at + 10, entry.crc, true);
  view.setUint32(at + 14, entry.packedSize, true);
  view.setUint32(at + 18, entry.size, true);
  view.setUint16(at + 22, name.length, true);
  view.setUint16(at + 24, BLANK_TIMES.length, true);
  writeTimes(view, blank.length + name.length, entry.modified);
  return record;
}

export const localHeader = (entry: ZipEntry): Buffer => header(entry, BLANK_LOCAL, 4);

export const dataDescriptor = ({ crc, packedSize, size }: ZipEntry): Buffer =>
  pack([4, 0x08074b50], [4, crc], [4, packedSize], [4, size]);

export function centralHeader(entry: ZipEntry): Buffer {
  const record = header(entry, BLANK_CENTRAL, 6);
  record.writeUInt32LE(entry.mode * 0x10000, 38);
  record.writeUInt32LE(entry.offset, 42);
  return record;
}

/** `offset` and `size` are the central directory's. More entries than 16 bits can count need the Zip64 records. */
export function endRecords(count: number, offset: number, size: number): Buffer {
  const short = Math.min(count, 0xffff);
  const end = pack([4, 0x06054b50], [4, 0], [2, short], [2, short], [4, size], [4, offset], [2, 0]);
  if (count < 0xffff) return end;
  return Buffer.concat([
    pack([4, 0x06064b50], [8, 44], [2, MADE_ON_UNIX], [2, 45], [8, 0], [8, count], [8, count], [8, size], [8, offset]),
    pack([4, 0x07064b50], [4, 0], [8, offset + size], [4, 1]),
    end,
  ]);
}
