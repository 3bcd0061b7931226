import { sql } from "kysely";
import { chunksOf } from "../../platform/db/chunks.js";
import { forUpdate } from "../../platform/db/portable.js";
import type { Builds } from "../builds.js";
import { parseRequirements } from "../planning/job-placer.js";
import type { BuildDatabase } from "../tables.js";
import type { RebuildKind } from "../timeouts.js";
import { type Expectations, queryExpected } from "./expected.js";

/** One late or missing build. */
export interface Delay {
  readonly kind: RebuildKind;
  readonly toolchain: string;
  readonly jobId: number;
  /** The buildtab line, as `NAME/TARGET`. */
  readonly line: string;
  /** The package and its configuration, as `NAME/VERSION CONFIGURATION`. */
  readonly label: string;
  readonly tenant: string;
  readonly needsCustomBot: boolean;
  /** False if it has been reported too recently to be reported again. */
  readonly isDue: boolean;
}

type DelayRow = Record<"tenant" | "line" | "label" | "needs", string> &
  Record<"job_id" | "is_missing" | `is_${RebuildKind}`, number> &
  Record<`${RebuildKind}_reported_at`, number | null>;

/** Lists the delays in the order of a report. One that was reported in the last `quietSeconds` is not due. */
export async function findDelays(builds: Builds, expectations: Expectations, quietSeconds: number): Promise<Delay[]> {
  const found = await queryExpected(builds, expectations, (expected, toolchain) => {
    const reportedAt = (kind: RebuildKind) => sql`(
      select reported_at from build_delay_reports
      where job_id = expected.job_id and toolchain = ${toolchain} and kind = ${kind})`;
    return sql<DelayRow>`
      select job_id, tenant, needs, is_missing, is_soft, is_hard, target_config || '/' || target as line,
        name || '/' || version || ' ' || package_config as label,
        ${reportedAt("soft")} as soft_reported_at, ${reportedAt("hard")} as hard_reported_at
      from (${expected}) as expected where is_missing + is_soft + is_hard > 0
      order by target_config, target, tenant, name_key, version_key desc, package_config`;
  });

  const quietSince = Date.now() - quietSeconds * 1000;
  function delayOf(kind: RebuildKind, toolchain: string, row: DelayRow): Delay | [] {
    if (!row[`is_${kind}`] && !(kind === "hard" && row.is_missing)) return [];
    const reportedAt = row[`${kind}_reported_at`];
    // Nothing can build an archived request any more, so one report of it is enough.
    const isDue = quietSeconds === 0 || reportedAt === null || (!row.is_missing && reportedAt <= quietSince);
    const { job_id: jobId, line, label, tenant } = row;
    const needsCustomBot = parseRequirements(row.needs).bots !== null;
    return { kind, toolchain, jobId, line, label, tenant, needsCustomBot, isDue };
  }
  return (["hard", "soft"] as const).flatMap((kind) =>
    [...found].flatMap(([toolchain, rows]) => rows.flatMap((row) => delayOf(kind, toolchain, row))),
  );
}

export async function recordReported(database: BuildDatabase, delays: readonly Delay[]): Promise<void> {
  const reported_at = Date.now();
  for (const chunk of chunksOf(delays)) {
    await database.transaction().execute(async (transaction) => {
      // A job may have been removed since it was found, or be about to be.
      const ids = chunk.map(({ jobId }) => jobId);
      const jobs = transaction.selectFrom("build_jobs").select("id").where("id", "in", ids);
      const held = new Set((await jobs.modifyEnd(forUpdate(transaction, "skip locked")).execute()).map(({ id }) => id));
      const rows = chunk
        .filter(({ jobId }) => held.has(jobId))
        .map(({ jobId, toolchain, kind }) => ({ job_id: jobId, toolchain, kind, reported_at }));
      if (rows.length === 0) return;
      await transaction
        .insertInto("build_delay_reports")
        .values(rows)
        .onConflict((conflict) => conflict.columns(["job_id", "toolchain", "kind"]).doUpdateSet({ reported_at }))
        .execute();
    });
  }
}

/** Forgets the reports about other toolchains, and about jobs that are no longer asked for. */
export async function forgetOutdatedReports(database: BuildDatabase, toolchains: readonly string[]): Promise<void> {
  const retired = database.selectFrom("build_jobs").select("id").where("position", "is", null);
  await database
    .deleteFrom("build_delay_reports")
    .where((where) => where("toolchain", "not in", toolchains).or("job_id", "in", retired))
    .execute();
}
