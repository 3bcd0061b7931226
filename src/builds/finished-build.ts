import type { OperationResult } from "../build2/protocol/result.js";
import { STATUSES, type Status } from "../build2/protocol/status.js";
import { type PackedLog, packShortLog, replaceLogs } from "./logs/stored.js";
import type { ResultInfo } from "./queries/types.js";
import type { Attempt, JobRecord } from "./records.js";
import type { BuildDatabase } from "./tables.js";
import { noteChange } from "./tenants.js";

/** A build that has just got a result, with what is needed to decide on an email and to write it. */
export interface FinishedBuild {
  readonly job: JobRecord;
  readonly status: Status;
  readonly previous: Status | undefined;
  readonly wasForced: boolean;
  readonly operations: ResultInfo["operations"];
}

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
  packed: readonly OperationResult<PackedLog>[],
): Omit<ResultInfo, "finishedAt"> {
  const operations = packed.map(({ name, status, log }) => ({ name, status, size: log.size }));
  return { duration, machine, auxiliaryMachines, operations };
}

/** Records an `abort` result for an unstarted job that no agent could build. */
export async function abortJob(
  transaction: BuildDatabase,
  job: JobRecord,
  toolchain: string,
  why: string,
): Promise<FinishedBuild> {
  const packed = [{ name: "configure", status: "abort", log: packShortLog(`error: ${why}\n`) }] as const;
  const machine = { name: "brep", summary: "build task module" };
  const result = describeResult({ machine, auxiliaryMachines: [] }, 0, packed);
  const built = builtAt(Date.now(), "abort", result);
  const { id } = await transaction
    .insertInto("builds")
    .values({ job_id: job.id, tenant: job.key.tenant, toolchain, lane_id: null, ...built })
    .returning("id")
    .executeTakeFirstOrThrow();
  await replaceLogs(transaction, id, packed);
  await noteChange(transaction, job.key.tenant);
  return { job, status: "abort", previous: undefined, wasForced: false, operations: result.operations };
}
