import { pipeline } from "node:stream/promises";
import { constants, createGzip } from "node:zlib";
import type { LogReader, OperationResult } from "../build2/protocol/result.js";
import { STATUSES, type Status } from "../build2/protocol/status.js";
import type { ResultInfo } from "./queries/types.js";
import type { Attempt, JobRecord } from "./records.js";
import type { BuildDatabase } from "./tables.js";

/** A log as it is stored. */
export interface PackedLog {
  /** The size in bytes before compression. */
  readonly size: number;
  readonly gzip: Buffer;
}

export type PackedOperation = OperationResult<PackedLog>;

/** A build that has just got a result, with what is needed to decide on an email and to write it. */
export interface FinishedBuild {
  readonly job: JobRecord;
  readonly status: Status;
  readonly previous: Status | undefined;
  readonly wasForced: boolean;
  readonly operations: ResultInfo["operations"];
}

/** Compresses a log in the thread pool as it arrives. Only the compressed form is held in memory. */
export const packLog: LogReader<PackedLog> = async (text) => {
  const gzip = createGzip({ level: constants.Z_BEST_SPEED });
  const chunks: Buffer[] = [];
  await pipeline(text, gzip, async (compressed: AsyncIterable<Buffer>) => {
    for await (const chunk of compressed) chunks.push(chunk);
  });
  return { size: gzip.bytesWritten, gzip: Buffer.concat(chunks) };
};

/** The column values for a build that has stopped running and has no forced rebuild pending. */
export const settledAt = (now: number) =>
  ({ phase: "built", is_forced: 0, attempt: null, changed_at: now, soft_at: now }) as const;

/** The column values for a build that has just got a new result. */
export function builtAt(now: number, status: Status, result: Omit<ResultInfo, "finishedAt">) {
  const info: ResultInfo = { ...result, finishedAt: now };
  return { ...settledAt(now), hard_at: now, status: STATUSES.indexOf(status), result: JSON.stringify(info) };
}

export function describeResult(
  { machine, auxiliaryMachines }: Attempt,
  duration: number,
  packed: readonly PackedOperation[],
): Omit<ResultInfo, "finishedAt"> {
  const operations = packed.map(({ name, status, log }) => ({ name, status, size: log.size }));
  return { duration, machine, auxiliaryMachines, operations };
}

export async function replaceLogs(
  transaction: BuildDatabase,
  buildId: number,
  operations: readonly PackedOperation[],
): Promise<void> {
  await transaction.deleteFrom("build_logs").where("build_id", "=", buildId).execute();
  if (operations.length === 0) return;
  const logs = operations.map(({ name, log }) => ({ build_id: buildId, operation: name, gzip: log.gzip }));
  await transaction.insertInto("build_logs").values(logs).execute();
}

/** Records an `abort` result for an unstarted job that no agent could build. */
export async function abortJob(
  transaction: BuildDatabase,
  job: JobRecord,
  toolchain: string,
  why: string,
): Promise<FinishedBuild> {
  const packed = [{ name: "configure", status: "abort", log: await packLog([`error: ${why}\n`]) }] as const;
  const machine = { name: "brep", summary: "build task module" };
  const result = describeResult({ machine, auxiliaryMachines: [] }, 0, packed);
  const built = builtAt(Date.now(), "abort", result);
  const { id } = await transaction
    .insertInto("builds")
    .values({ job_id: job.id, tenant: job.key.tenant, toolchain, lane_id: null, ...built })
    .returning("id")
    .executeTakeFirstOrThrow();
  await replaceLogs(transaction, id, packed);
  return { job, status: "abort", previous: undefined, wasForced: false, operations: result.operations };
}
