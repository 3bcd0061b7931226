import { sql } from "kysely";
import { lockName } from "../../platform/db/portable.js";
import type { BuildDatabase } from "../tables.js";
import type { AgentCapabilities } from "./capabilities.js";

/** The time when an agent was last seen is updated at most this often, so that polling rarely writes. */
export const SEEN_PRECISION_MILLISECONDS = 60_000;

export const QUEUES_LOCK = "build queues";

/** Makes a queue entry for each tenant that has added jobs to the lane since the toolchain last asked for work. */
async function enqueueNewJobs(
  transaction: BuildDatabase,
  toolchain: string,
  laneId: number,
  now: number,
): Promise<void> {
  const lane = await transaction
    .selectFrom("build_lanes")
    .leftJoin("build_queues", (join) => join.onRef("lane_id", "=", "id").on("toolchain", "=", toolchain))
    .select(["last_position", "admitted_through"])
    .where("id", "=", laneId)
    .executeTakeFirst();
  const admitted = lane?.admitted_through ?? 0;
  if (!lane || lane.last_position <= admitted) return;

  const firstNew = sql`
    select min(position) from build_jobs
    where tenant = arrival.tenant and lane_id = arrival.lane_id and position > ${admitted}`;
  // An existing entry is left alone, because it will reach the new jobs after the tenant's older ones.
  await sql`
    insert into build_turns (tenant, toolchain, lane_id, next_position, turn)
    select tenant, ${toolchain}, lane_id, coalesce((${firstNew}), last_position), created_at * 1000
    from build_arrivals as arrival join build_tenants on id = tenant
    where lane_id = ${laneId} and last_position > ${admitted}
    on conflict do nothing`.execute(transaction);
  const progress = { admitted_through: lane.last_position, seen_at: now };
  await transaction
    .insertInto("build_queues")
    .values({ toolchain, lane_id: laneId, first_seen_at: now, ...progress })
    .onConflict((conflict) => conflict.columns(["lane_id", "toolchain"]).doUpdateSet(progress))
    .execute();
}

/** Enters new jobs in the queues of the agent's toolchain, and records that the toolchain is still active. */
export async function refreshQueues(
  database: BuildDatabase,
  { toolchain, lanes }: AgentCapabilities,
  now: number,
): Promise<void> {
  const offered = [...lanes.values()];
  if (!offered.some((lane) => lane.hasNewJobs || lane.seenAt < now - SEEN_PRECISION_MILLISECONDS)) return;

  await database.transaction().execute(async (transaction) => {
    await lockName(transaction, QUEUES_LOCK);
    for (const lane of offered) if (lane.hasNewJobs) await enqueueNewJobs(transaction, toolchain, lane.id, now);
    await transaction
      .updateTable("build_queues")
      .set({ seen_at: now })
      .where("toolchain", "=", toolchain)
      .where("lane_id", "in", [...lanes.keys()])
      .execute();
  });
}
