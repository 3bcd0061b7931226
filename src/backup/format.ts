import { createHash } from "node:crypto";
import { z } from "zod";
import type { Row } from "../platform/db/rows.js";
import { UserError } from "../platform/errors/user-error.js";

// docs/operators/backup.md describes this format. Every later release must read it, so a change that an earlier reader
// would misunderstand needs a new number, and a reader for the old one must stay.

export const FORMAT = 1;
export const HEAD_ENTRY = "backup.json";
export const SITE_PREFIX = "site/";
export const DATABASE_PREFIX = "database/";
export const SUMMARY_ENTRY = "summary.json";
export const CHECKSUM_ENTRY = "backup.sha256";
/** The checksum covers all of the file but its end: the block that holds the checksum, and tar's two closing blocks. */
const TRAILER_BYTES = 3 * 512;
const CHUNK_BYTES = 256 * 1024;

/** One line of the configuration. `path`, relative to the restored site, is appended to `value`. */
const setting = z.object({ name: z.string(), value: z.string(), path: z.string().optional() });

export const headSchema = z.object({ format: z.literal(FORMAT), started: z.string(), settings: z.array(setting) });

export const summarySchema = z.object({
  /** The migrations that the rows belong to. There are none if the site had no database. */
  migrations: z.array(z.string()),
  tables: z.array(z.object({ name: z.string(), rows: z.number(), lastId: z.number() })),
  /** Files and directories that were removed from the site while they were copied. A restore leaves them out. */
  withdrawn: z.array(z.string()),
});

export type StoredSetting = z.infer<typeof setting>;
export type Head = z.infer<typeof headSchema>;
export type Summary = z.infer<typeof summarySchema>;
export type DatabaseSummary = Omit<Summary, "withdrawn">;

const mapValues = (row: Row, convert: (value: unknown) => unknown): Row =>
  Object.fromEntries(Object.entries(row).map(([column, value]) => [column, convert(value)]));

const encode = (value: unknown): unknown => (Buffer.isBuffer(value) ? { base64: value.toString("base64") } : value);
const decode = (value: unknown): unknown =>
  value instanceof Object && "base64" in value ? Buffer.from(String(value.base64), "base64") : value;

export const formatRow = (row: Row): string => `${JSON.stringify(mapValues(row, encode))}\n`;
export const parseRow = (line: string): Row => mapValues(JSON.parse(line), decode);

/** Passes an archive on, but for its trailer: `finish` gets the one that is there and the one that belongs there. */
async function* withTrailer(
  archive: AsyncIterable<Uint8Array>,
  finish: (found: Buffer, right: Buffer) => Buffer,
): AsyncIterable<Buffer> {
  const hash = createHash("sha256");
  let held: Uint8Array[] = [];
  let heldBytes = 0;
  function release(): Buffer {
    const all = Buffer.concat(held);
    const body = all.subarray(0, -TRAILER_BYTES);
    held = [all.subarray(body.length)];
    heldBytes = all.length - body.length;
    hash.update(body);
    return body;
  }
  for await (const chunk of archive) {
    held.push(chunk);
    heldBytes += chunk.length;
    if (heldBytes >= CHUNK_BYTES) yield release();
  }
  yield release();
  const right = Buffer.alloc(TRAILER_BYTES);
  right.write(`${hash.digest("hex")}\n`);
  yield finish(Buffer.concat(held), right);
}

/** What the archive's last entry holds until `sealed` fills in the checksum. */
export const CHECKSUM_PLACEHOLDER = `${"0".repeat(64)}\n`;

export const sealed = (archive: AsyncIterable<Uint8Array>): AsyncIterable<Buffer> =>
  withTrailer(archive, (_, right) => right);

/** Passes an archive on, and throws at its end unless every byte is as it was written. */
export const verified = (archive: AsyncIterable<Uint8Array>): AsyncIterable<Buffer> =>
  withTrailer(archive, (found, right) => {
    if (!found.equals(right)) throw new UserError("it is cut short or altered: its checksum does not match");
    return found;
  });
