import { chunksOf } from "../platform/db/chunks.js";
import { lockName } from "../platform/db/portable.js";
import { QUEUES_LOCK } from "./dispatch/queues.js";
import { PLANNING_LOCK } from "./planning/planner.js";
import { HAS_NO_BUILD } from "./records.js";
import type { BuildDatabase } from "./tables.js";
import { archiveTenant, dequeueTenant, lockTenant } from "./tenants.js";
import { expireBuilds, expiryOf, type ToolchainExpiry } from "./toolchain-expiry.js";
import { knownToolchains } from "./toolchains.js";

/** What `brep clean` and `brep builds archive` were asked to do. */
export interface CleanOptions {
  /** Only what is older than this time is removed or archived. */
  readonly before: Date;
  readonly dryRun: boolean;
  /** Is called for each affected item, also in a dry run, with a line that names it. */
  report(what: string): void;
}

/** Selects the old CI requests. The tenant with the empty id holds the published packages, and never expires. */
function oldTenants(database: BuildDatabase, { before }: CleanOptions) {
  const requests = database.selectFrom("build_tenants").select("id").where("id", "!=", "");
  return requests.where("created_at", "<", before.getTime()).orderBy("created_at");
}

/** Stops building old CI requests, and keeps their results. */
export async function archiveTenants(database: BuildDatabase, options: CleanOptions): Promise<void> {
  for (const { id } of await oldTenants(database, options).where("archived_at", "is", null).execute()) {
    if (!options.dryRun) {
      await database.transaction().execute(async (transaction) => {
        if ((await lockTenant(transaction, id))?.archived_at === null) await archiveTenant(transaction, id, "expired");
      });
    }
    options.report(`tenant ${id}`);
  }
}

/** Removes old CI requests with their builds and logs. */
export async function removeTenants(database: BuildDatabase, options: CleanOptions): Promise<void> {
  for (const { id } of await oldTenants(database, options).execute()) {
    if (!options.dryRun) {
      await database.transaction().execute(async (transaction) => {
        await transaction.deleteFrom("build_tenants").where("id", "=", id).execute();
        await transaction.deleteFrom("sessions").where("tenant", "=", id).execute();
        await transaction.deleteFrom("build_changes").where("tenant", "=", id).execute();
        await dequeueTenant(transaction, id);
      });
    }
    options.report(`tenant ${id}`);
  }
  if (!options.dryRun) await removeEmptyLanes(database);
}

/** Removes lanes that have no jobs. Every task request reads all lanes, so they must not pile up. */
async function removeEmptyLanes(database: BuildDatabase): Promise<void> {
  await database.transaction().execute(async (transaction) => {
    await lockName(transaction, PLANNING_LOCK);
    await lockName(transaction, QUEUES_LOCK);
    const used = transaction.selectFrom("build_jobs").select("lane_id").distinct();
    const removed = await transaction.deleteFrom("build_lanes").where("id", "not in", used).returning("id").execute();
    for (const ids of chunksOf(removed.map(({ id }) => id))) {
      for (const table of ["build_queues", "build_arrivals", "build_turns"] as const) {
        await transaction.deleteFrom(table).where("lane_id", "in", ids).execute();
      }
    }
  });
}

/** Removes the results of jobs that the buildtab or the package has stopped asking for. No page shows them. */
async function removeRetired(database: BuildDatabase, { before, dryRun, report }: CleanOptions): Promise<void> {
  const retired = database.selectFrom("build_jobs").select("id").where("position", "is", null);
  const old = database
    .selectFrom("builds")
    .select("id")
    .where("job_id", "in", retired)
    .where("changed_at", "<", +before);
  const count = (await old.execute()).length;
  if (count > 0) report(`${count} builds that are no longer asked for`);
  if (dryRun) return;

  await database.transaction().execute(async (transaction) => {
    await lockName(transaction, PLANNING_LOCK);
    await transaction.deleteFrom("builds").where("id", "in", old).execute();
    await transaction.deleteFrom("build_jobs").where("position", "is", null).where(HAS_NO_BUILD).execute();
  });
}

/** Removes the results of toolchains whose agents are gone, where another toolchain has since built the same job. */
async function removeSuperseded(
  database: BuildDatabase,
  expiry: ToolchainExpiry,
  options: CleanOptions,
): Promise<void> {
  const { before, dryRun, report } = options;
  const queues = database.selectFrom("build_queues").select("toolchain").groupBy("toolchain");
  for (const { toolchain } of await queues.having(({ fn }) => fn.max("seen_at"), "<", +before).execute()) {
    if (expiryOf(expiry, toolchain) === 0) continue;
    const superseded = database
      .selectFrom("builds as old")
      .innerJoin("builds as newer", "newer.job_id", "old.job_id")
      .select("old.id")
      .distinct()
      .where("old.toolchain", "=", toolchain)
      .where("old.changed_at", "<", +before)
      .where("newer.hard_at", ">=", +before);
    const count = (await superseded.execute()).length;
    if (count === 0) continue;
    report(`${count} builds with the toolchain ${toolchain}, which is no longer in use`);
    if (dryRun) continue;

    await database.transaction().execute(async (transaction) => {
      await lockName(transaction, QUEUES_LOCK);
      await transaction.deleteFrom("builds").where("id", "in", superseded).execute();
      // Resetting the toolchain's queues makes it find the deleted builds' jobs again, should its agents return.
      await transaction.deleteFrom("build_turns").where("toolchain", "=", toolchain).execute();
      await transaction
        .updateTable("build_queues")
        .set({ admitted_through: 0 })
        .where("toolchain", "=", toolchain)
        .execute();
    });
  }
}

/** Removes the results that have reached their toolchain's `build-toolchain-expiry`. */
async function removeExpired(database: BuildDatabase, expiry: ToolchainExpiry, options: CleanOptions): Promise<void> {
  for (const toolchain of expiry.size > 0 ? await knownToolchains(database) : []) {
    const seconds = expiryOf(expiry, toolchain);
    if (!seconds) continue;
    const count = await expireBuilds(database, toolchain, Date.now() - seconds * 1000, options.dryRun);
    if (count > 0) options.report(`${count} expired builds with the toolchain ${toolchain}`);
  }
}

export async function removeStaleBuilds(
  database: BuildDatabase,
  expiry: ToolchainExpiry,
  options: CleanOptions,
): Promise<void> {
  await removeRetired(database, options);
  await removeSuperseded(database, expiry, options);
  await removeExpired(database, expiry, options);
  if (!options.dryRun) await removeEmptyLanes(database);
}
