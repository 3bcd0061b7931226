import { sql } from "kysely";
import { isPostgres } from "../../platform/db/portable.js";
import type { BuildDatabase, Row } from "../tables.js";
import { type AgentCapabilities, queuesOf } from "./capabilities.js";

/** A tenant's place in the queue of one toolchain and lane. `tables.ts` explains how the queue is ordered. */
type QueueEntry = Row<"build_turns">;
type QueueEntryKey = Pick<QueueEntry, "tenant" | "toolchain" | "lane_id">;

const microseconds = (): number => Math.round((performance.timeOrigin + performance.now()) * 1000);

/**
 * Finds which of the agent's lanes has the tenant that has waited longest, with one index lookup for each lane.
 * Interactive lanes come first, because a person is waiting to log in.
 */
export async function longestWaitingLane(
  database: BuildDatabase,
  agent: AgentCapabilities,
): Promise<number | undefined> {
  const interactive = [...agent.lanes.values()].filter((lane) => lane.isInteractive).map((lane) => lane.id);
  const { rows } = await sql<{ lane_id: number }>`
    select lane_id from (
      select queue.lane_id, (
        select turn from build_turns
        where toolchain = queue.toolchain and lane_id = queue.lane_id and ${agent.wantsTenant}
        order by turn limit 1
      ) as turn
      from ${queuesOf(agent)}
    ) as head
    where turn is not null order by lane_id in (${sql.join([0, ...interactive])}) desc, turn limit 1`.execute(database);
  return rows[0]?.lane_id;
}

/** Selects the tenants in a lane that the agent accepts, starting with the one that has waited longest. */
export function waitingTenants(database: BuildDatabase, agent: AgentCapabilities, laneId: number) {
  return database
    .selectFrom("build_turns")
    .select("tenant")
    .where("toolchain", "=", agent.toolchain)
    .where("lane_id", "=", laneId)
    .where(agent.wantsTenant)
    .orderBy("turn");
}

/** A condition on `build_turns` that selects a tenant's entries in the agent's lanes. */
export const entriesOf = (agent: AgentCapabilities, tenant: string) =>
  sql<boolean>`tenant = ${tenant} and toolchain = ${agent.toolchain} and lane_id in (${sql.join([...agent.lanes.keys()])})`;

/** Moves a tenant to the back of the queue in all of the agent's lanes. */
export async function endTurn(transaction: BuildDatabase, agent: AgentCapabilities, tenant: string): Promise<void> {
  await transaction.updateTable("build_turns").set({ turn: microseconds() }).where(entriesOf(agent, tenant)).execute();
}

/**
 * A condition on `build_jobs` that selects the jobs which the toolchain has not started. A scalar subquery is one index
 * lookup for each job, whereas `not exists` may be planned as a join of all builds.
 */
export const isUnstarted = (toolchain: string) =>
  sql<boolean>`(select 1 from builds where job_id = build_jobs.id and toolchain = ${toolchain}) is null`;

/** Finds the tenant that has waited longest in the lane, preferring one that no other request has locked. */
export async function nextTenant(
  transaction: BuildDatabase,
  agent: AgentCapabilities,
  laneId: number,
): Promise<string | undefined> {
  const first = waitingTenants(transaction, agent, laneId).limit(1);
  const unlocked = isPostgres(transaction)
    ? await first.innerJoin("build_tenants", "id", "tenant").forUpdate("build_tenants").skipLocked().executeTakeFirst()
    : undefined;
  return (unlocked ?? (await first.executeTakeFirst()))?.tenant;
}

/** Moves an entry to the first unstarted job at or after `position` and returns it. With none, deletes the entry. */
async function advanceEntry(transaction: BuildDatabase, entry: QueueEntry, position: number) {
  const { tenant, toolchain, lane_id } = entry;
  const job = await transaction
    .selectFrom("build_jobs")
    .select(["id", "position"])
    .where("tenant", "=", tenant)
    .where("lane_id", "=", lane_id)
    .where("position", ">=", position)
    .where(isUnstarted(toolchain))
    .orderBy("position")
    .limit(1)
    .$narrowType<{ position: number }>()
    .executeTakeFirst();

  const isEntry = sql<boolean>`tenant = ${tenant} and toolchain = ${toolchain} and lane_id = ${lane_id}`;
  if (!job) await transaction.deleteFrom("build_turns").where(isEntry).execute();
  else if (job.position !== entry.next_position) {
    await transaction.updateTable("build_turns").set({ next_position: job.position }).where(isEntry).execute();
  }
  return job;
}

/**
 * Takes the tenant's first job that the agent can build, and moves the tenant to the back of the queue in all of the
 * agent's lanes. The caller must have locked the tenant, and must record a build of the job in the same transaction.
 */
export async function takeJob(
  transaction: BuildDatabase,
  agent: AgentCapabilities,
  tenant: string,
): Promise<number | undefined> {
  const isOffered = entriesOf(agent, tenant);
  const earliest = transaction.selectFrom("build_turns").selectAll().where(isOffered).orderBy("next_position").limit(1);

  for (let entry = await earliest.executeTakeFirst(); entry; entry = await earliest.executeTakeFirst()) {
    const job = await advanceEntry(transaction, entry, entry.next_position);
    // If the entry had to skip started jobs, another lane may have an earlier job, so the search starts again.
    if (job?.position !== entry.next_position) continue;
    await advanceEntry(transaction, entry, job.position + 1);
    await endTurn(transaction, agent, tenant);
    return job.id;
  }
  return undefined;
}

/** Puts a job back in the queue. The caller must have locked its tenant. */
export async function requeueJob(transaction: BuildDatabase, key: QueueEntryKey, position: number): Promise<void> {
  await transaction
    .insertInto("build_turns")
    .values({ ...key, next_position: position, turn: microseconds() })
    .onConflict((conflict) =>
      conflict
        .columns(["tenant", "toolchain", "lane_id"])
        .doUpdateSet({ next_position: position })
        .where("build_turns.next_position", ">", position),
    )
    .execute();
}
