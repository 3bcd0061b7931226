import { sql } from "kysely";
import type { CleanOptions } from "../builds/expiry.js";
import type { ForgeDatabase } from "./tables.js";

/** Forges redeliver webhooks for a few days at most, and until then an event's row keeps it from counting twice. */
const REDELIVERY_MILLISECONDS = 7 * 24 * 3_600_000;

/** Removes old events, and the old runs that have no tenant and no hope of more work, with the heads that are at them. */
export async function removeForgeRecords(database: ForgeDatabase, options: CleanOptions): Promise<void> {
  const before = options.before.getTime();
  const isOldEvent = sql`due_at is null and received_at < ${Math.min(before, Date.now() - REDELIVERY_MILLISECONDS)}`;
  const isOldRun = sql`(due_at is null or failing_since < ${before}) and active_at < ${before}
    and not exists (select 1 from build_tenants where build_tenants.id = forge_runs.tenant)`;
  const isOldHead = sql`resolved_at < ${before}
    and not exists (select 1 from forge_runs where forge_runs.id = run_id and not (${isOldRun}))`;
  for (const [what, isOld] of [
    ["events", isOldEvent],
    ["heads", isOldHead],
    ["runs", isOldRun],
  ] as const) {
    const rows = sql`from ${sql.table(`forge_${what}`)} where ${isOld}`;
    const count = (await sql<{ count: number }>`select count(*) as count ${rows}`.execute(database)).rows[0]?.count;
    if (!count) continue;
    if (!options.dryRun) await sql`delete ${rows}`.execute(database);
    options.report(`${count} ${what} of forges`);
  }
}
