import { chunksOf } from "../platform/db/chunks.js";
import { requeueJob } from "./dispatch/next-job.js";
import type { BuildDatabase } from "./tables.js";
import { lockTenant } from "./tenants.js";
import { ANY_TOOLCHAIN, isNamedBy } from "./toolchains.js";

/** The lines of `build-toolchain-expiry`: ages in seconds, where 0 means never. */
export type ToolchainExpiry = ReadonlyMap<string, number>;

/** A line that names the version counts before one that has only the name, and that one before `*`. */
export function expiryOf(expiry: ToolchainExpiry, toolchain: string): number | undefined {
  const lines = [...expiry].filter(([named]) => named !== ANY_TOOLCHAIN && isNamedBy(named, toolchain));
  return (lines.find(([named]) => named.includes("/")) ?? lines[0])?.[1] ?? expiry.get(ANY_TOOLCHAIN);
}

/** Puts the jobs of removed builds back in the toolchain's queue. The caller must have locked their tenant. */
async function expectAgain(
  transaction: BuildDatabase,
  tenant: string,
  toolchain: string,
  ids: number[],
): Promise<void> {
  const firstOfLanes = await transaction
    .selectFrom("build_jobs")
    .select(({ fn }) => ["lane_id", fn.min("position").as("position")])
    .where("id", "in", ids)
    .groupBy("lane_id")
    .execute();
  for (const { lane_id, position } of firstOfLanes) {
    if (position !== null) await requeueJob(transaction, { tenant, toolchain, lane_id }, position);
  }
}

/** Removes a toolchain's builds that last changed at or before `cutoff`, and resolves to their number. */
export async function expireBuilds(
  database: BuildDatabase,
  toolchain: string,
  cutoff: number,
  dryRun: boolean,
): Promise<number> {
  const old = database.selectFrom("builds").where("toolchain", "=", toolchain).where("changed_at", "<=", cutoff);
  let count = 0;
  for (const { tenant } of await old.select("tenant").distinct().execute()) {
    const ids = (await old.select("id").where("tenant", "=", tenant).execute()).map(({ id }) => id);
    if (dryRun) count += ids.length;
    // Short transactions let a running server hand out tasks in between.
    for (const chunk of dryRun ? [] : chunksOf(ids)) {
      count += await database.transaction().execute(async (transaction) => {
        const isLive = (await lockTenant(transaction, tenant))?.archived_at === null;
        const unchanged = transaction.deleteFrom("builds").where("id", "in", chunk).where("changed_at", "<=", cutoff);
        const jobIds = (await unchanged.returning("job_id").execute()).map((build) => build.job_id);
        if (jobIds.length === 0) return 0;
        // Without a new start, the monitor would take these jobs for ones that were never built.
        await transaction.updateTable("build_jobs").set({ queued_at: Date.now() }).where("id", "in", jobIds).execute();
        if (isLive) await expectAgain(transaction, tenant, toolchain, jobIds);
        return jobIds.length;
      });
    }
  }
  return count;
}
