import { randomInt } from "node:crypto";
import type { BuildDatabase } from "../tables.js";
import type { AgentCapabilities } from "./capabilities.js";
import { endTurn, entriesOf, isUnstarted, takeJob, waitingTenants } from "./next-job.js";

/** A draw looks at no more tenants or jobs than this, so that its cost does not depend on the length of the queue. */
const MAX_CANDIDATES = 200;

const anyOf = <Item>(items: readonly Item[]): Item | undefined => items[randomInt(Math.max(1, items.length))];

/** Like `nextTenant`, for `build-package-order random`. */
export async function randomTenant(
  transaction: BuildDatabase,
  agent: AgentCapabilities,
  laneId: number,
): Promise<string | undefined> {
  return anyOf(await waitingTenants(transaction, agent, laneId).limit(MAX_CANDIDATES).execute())?.tenant;
}

/** Draws a place in one of the tenant's lanes, and then an unstarted job near that place. It may find none. */
async function drawJob(transaction: BuildDatabase, agent: AgentCapabilities, tenant: string) {
  const entry = anyOf(
    await transaction.selectFrom("build_turns").selectAll().where(entriesOf(agent, tenant)).execute(),
  );
  if (!entry) return undefined;
  const jobs = transaction.selectFrom("build_jobs").where("tenant", "=", tenant).where("lane_id", "=", entry.lane_id);
  const last = await jobs.select(({ fn }) => fn.max("position").as("position")).executeTakeFirst();
  const start = randomInt(entry.next_position, Math.max(entry.next_position, last?.position ?? 0) + 1);
  const near = jobs.select(["id", "position"]).where("position", ">=", start).orderBy("position").limit(MAX_CANDIDATES);
  const unstarted = transaction.selectFrom(near.as("build_jobs")).select("id").where(isUnstarted(agent.toolchain));
  return unstarted.orderBy("position").limit(1).executeTakeFirst();
}

/** Like `takeJob`. The tenant's queue entries stay where they are, since `takeJob` skips the jobs that have started. */
export async function takeRandomJob(
  transaction: BuildDatabase,
  agent: AgentCapabilities,
  tenant: string,
): Promise<number | undefined> {
  const job = await drawJob(transaction, agent, tenant);
  if (!job) return takeJob(transaction, agent, tenant);
  await endTurn(transaction, agent, tenant);
  return job.id;
}
