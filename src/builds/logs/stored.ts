import { randomUUID } from "node:crypto";
import { pipeline as pipe, type Readable } from "node:stream";
import { pipeline } from "node:stream/promises";
import { constants, createGunzip, createGzip, gzipSync } from "node:zlib";
import type { LogReader, OperationResult } from "../../build2/protocol/result.js";
import type { BuildSession } from "../../build2/protocol/session.js";
import { Refusal } from "../../platform/errors/refusal.js";
import { lockBuild } from "../records.js";
import { loadSession } from "../sessions.js";
import type { BuildDatabase } from "../tables.js";

const PART_SIZE = 512 * 1024;

/** A compressed log, of which all but the end is in the database. */
interface StoredLog {
  readonly parts_id: string | null;
  readonly parts: number;
  readonly gzip: Buffer;
}

export interface PackedLog extends StoredLog {
  /** The size in bytes before compression. */
  readonly size: number;
}

export function packShortLog(text: string): PackedLog {
  return { size: Buffer.byteLength(text), parts_id: null, parts: 0, gzip: gzipSync(text) };
}

/** Removes the parts of replaced logs, and of results that were never stored. The caller has locked the build. */
async function removeUnusedParts(transaction: BuildDatabase, buildId: number): Promise<void> {
  const used = transaction.selectFrom("build_logs").where("build_id", "=", buildId).where("parts_id", "is not", null);
  await transaction
    .deleteFrom("build_log_parts")
    .where("build_id", "=", buildId)
    .where("parts_id", "not in", used.select("parts_id"))
    .execute();
}

/**
 * Returns the function that compresses the logs of one result as they arrive. It keeps about `PART_SIZE` bytes of them
 * in memory, and writes the rest in short transactions, between which the server answers other requests.
 */
export function logPacker(database: BuildDatabase, session: BuildSession): LogReader<PackedLog> {
  let keptSize = 0;
  let hasWritten = false;

  const write = (part: { parts_id: string; position: number; gzip: Buffer }) =>
    database.transaction().execute(async (transaction) => {
      const build = await lockBuild(transaction, session);
      // The result of a session that has ended is going to be dropped.
      if (!build || (await loadSession(transaction, session))?.stamp !== session.stamp) return;
      // Without this, an agent whose result keeps being refused would fill the database.
      if (!hasWritten) await removeUnusedParts(transaction, build.id);
      hasWritten = true;
      await transaction
        .insertInto("build_log_parts")
        .values({ build_id: build.id, ...part })
        .execute();
    });

  return async (text) => {
    const id = randomUUID();
    const gzip = createGzip({ level: constants.Z_BEST_SPEED });
    const chunks: Buffer[] = [];
    let [chunksSize, parts] = [0, 0];
    await pipeline(text, gzip, async (compressed: AsyncIterable<Buffer>) => {
      for await (const chunk of compressed) {
        chunks.push(chunk);
        chunksSize += chunk.length;
        if (chunksSize >= PART_SIZE) await writeChunks();
      }
    });
    if (keptSize + chunksSize > PART_SIZE) await writeChunks();
    keptSize += chunksSize;
    return { size: gzip.bytesWritten, parts_id: parts > 0 ? id : null, parts, gzip: Buffer.concat(chunks) };

    function writeChunks(): Promise<void> {
      chunksSize = 0;
      return write({ parts_id: id, position: parts++, gzip: Buffer.concat(chunks.splice(0)) });
    }
  };
}

/** Makes packed logs those of a build, which the caller has locked. */
export async function replaceLogs(
  transaction: BuildDatabase,
  buildId: number,
  operations: readonly OperationResult<PackedLog>[],
): Promise<void> {
  await transaction.deleteFrom("build_logs").where("build_id", "=", buildId).execute();
  const logs = operations.map(({ name, log: { size: _, ...log } }) => ({ build_id: buildId, operation: name, ...log }));
  if (logs.length > 0) await transaction.insertInto("build_logs").values(logs).execute();
  await removeUnusedParts(transaction, buildId);

  const expected = logs.reduce((sum, { parts }) => sum + parts, 0);
  if (expected === 0) return;
  const parts = transaction.selectFrom("build_log_parts").where("build_id", "=", buildId);
  const { found } = await parts.select(({ fn }) => fn.countAll<number>().as("found")).executeTakeFirstOrThrow();
  if (found !== expected) throw new Error("the result was sent again meanwhile, and its logs have replaced these");
}

/** Streams a log's text. It holds one part at a time and no transaction, so a slow reader holds nothing up. */
export function readLog(database: BuildDatabase, buildId: number, log: StoredLog): Readable {
  async function* compressed(): AsyncGenerator<Buffer> {
    const parts = database.selectFrom("build_log_parts").where("build_id", "=", buildId);
    const own = parts.select("gzip").where("parts_id", "=", log.parts_id);
    for (let position = 0; position < log.parts; position++) {
      const part = await own.where("position", "=", position).executeTakeFirst();
      if (!part) throw new Refusal(409, "the log was replaced or removed while it was being read");
      yield part.gzip;
    }
    yield log.gzip;
  }
  // A failure destroys the returned stream, so its reader gets the error.
  return pipe(compressed, createGunzip({ chunkSize: 64 * 1024 }), () => undefined);
}
