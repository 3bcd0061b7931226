import { setImmediate as yieldToEventLoop } from "node:timers/promises";
import { MAX_AUXILIARIES } from "../../build2/protocol/task.js";
import { lockName } from "../../platform/db/portable.js";
import { abortJob, type FinishedBuild } from "../finished-build.js";
import type { BuildSelector } from "../planning/selector.js";
import { type JobRecord, loadJob } from "../records.js";
import type { BuildDatabase } from "../tables.js";
import { archiveTenant, dequeueTenant, lockTenant } from "../tenants.js";
import type { Cutoffs } from "../timeouts.js";
import { type AssignedTask, assignTask } from "./assign-task.js";
import { type AgentCapabilities, type CheckedTaskRequest, loadCapabilities, type UsableLane } from "./capabilities.js";
import { type DueRule, findDueBuild, lockUnchanged, lostRules, rebuildRules } from "./due-builds.js";
import { longestWaitingLane, nextTenant, takeJob } from "./next-job.js";
import { refreshQueues } from "./queues.js";
import { randomTenant, takeRandomJob } from "./random-order.js";

interface Dispatch {
  readonly task?: AssignedTask | undefined;
  /** The jobs that were aborted during the search because no agent could ever build them. */
  readonly aborted?: readonly FinishedBuild[];
}

function laneOf({ lanes }: AgentCapabilities, { laneId }: JobRecord): UsableLane {
  const lane = lanes.get(laneId);
  if (!lane) throw new Error(`took a job from lane ${laneId}, which the agent does not serve`);
  return lane;
}

/**
 * Finds a task for an agent. It first works out which lanes (groups of jobs; see `tables.ts`) the agent can build. In
 * those it looks for a build whose result never came, then for a job that has not been started, and then for a build
 * that is due for a rebuild. Each search is a plain read until it finds something, so idle agents take no locks.
 */
export class Dispatcher {
  constructor(
    private readonly database: BuildDatabase,
    private readonly selector: BuildSelector,
    private readonly isRandom = false,
  ) {}

  async dispatch(checked: CheckedTaskRequest, cutoffs: Cutoffs): Promise<Dispatch> {
    const agent = await loadCapabilities(this.database, this.selector.buildtab, checked);
    if (agent.lanes.size === 0) return {};
    await refreshQueues(this.database, agent, Date.now());

    const lost = await this.reassign(agent, lostRules(cutoffs), cutoffs);
    if (lost) return { task: lost };
    const { task, aborted } = await this.assignNew(agent);
    return { task: task ?? (await this.reassign(agent, rebuildRules(cutoffs), cutoffs)), aborted };
  }

  private async assignNew(agent: AgentCapabilities): Promise<Dispatch> {
    const aborted: FinishedBuild[] = [];
    // The loop ends because every round removes something from the queue, unless another request just removed it.
    for (;;) {
      const laneId = await longestWaitingLane(this.database, agent);
      if (laneId === undefined) return { aborted };
      const round = await this.database
        .transaction()
        .execute((transaction) => this.assignFromLane(transaction, agent, laneId));
      aborted.push(...(round.aborted ?? []));
      if (round.task) return { task: round.task, aborted };
      await yieldToEventLoop();
    }
  }

  private async assignFromLane(
    transaction: BuildDatabase,
    agent: AgentCapabilities,
    laneId: number,
  ): Promise<Dispatch> {
    const tenantId = await (this.isRandom ? randomTenant : nextTenant)(transaction, agent, laneId);
    if (tenantId === undefined) return {};
    const tenant = await lockTenant(transaction, tenantId);
    if (tenant?.archived_at !== null) {
      await dequeueTenant(transaction, tenantId);
      return {};
    }
    const jobId = await (this.isRandom ? takeRandomJob : takeJob)(transaction, agent, tenantId);
    if (jobId === undefined) return {};

    const job = await loadJob(transaction, jobId, agent.toolchain);
    const lane = laneOf(agent, job);
    const aborted = tenant.interactive === null ? [] : await abortIfSeveral(transaction, tenantId, agent.toolchain);
    if (aborted.length === 0 && lane.auxiliaries.size > MAX_AUXILIARIES) {
      const why = `not more than ${MAX_AUXILIARIES} auxiliary machines are allowed`;
      aborted.push(await abortJob(transaction, job, agent.toolchain, why));
    }
    const task =
      aborted.length === 0 ? await assignTask(transaction, this.selector, { agent, lane, tenant, job }) : undefined;
    // An interactive request gets exactly one build, which a user logs in to, so nothing more is handed out for it.
    if (tenant.interactive !== null) await archiveTenant(transaction, tenantId, "interactive");
    return { task, aborted };
  }

  private async reassign(
    agent: AgentCapabilities,
    rules: DueRule[],
    cutoffs: Cutoffs,
  ): Promise<AssignedTask | undefined> {
    while (await findDueBuild(this.database, agent, rules)) {
      const task = await this.database.transaction().execute(async (transaction) => {
        // Without this lock, concurrent requests would all pick the same build.
        await lockName(transaction, `due builds of ${agent.toolchain}`);
        const due = await findDueBuild(transaction, agent, rules);
        const tenant = due && (await lockTenant(transaction, due.tenant));
        const previous = tenant && (await lockUnchanged(transaction, due));
        if (!previous) return undefined;
        const job = await loadJob(transaction, previous.job_id, agent.toolchain);
        const assignment = { agent, lane: laneOf(agent, job), tenant, job, previous, hardCutoff: cutoffs.hard };
        return assignTask(transaction, this.selector, assignment);
      });
      if (task) return task;
    }
    return undefined;
  }
}

/** Aborts all jobs of an interactive request that has more than one, because that is most likely a mistake. */
async function abortIfSeveral(transaction: BuildDatabase, tenant: string, toolchain: string): Promise<FinishedBuild[]> {
  const live = transaction.selectFrom("build_jobs").select("id").where("tenant", "=", tenant);
  const jobs = await live.where("position", "is not", null).execute();
  const aborted: FinishedBuild[] = [];
  for (const { id } of jobs.length > 1 ? jobs : []) {
    const job = await loadJob(transaction, id, toolchain);
    aborted.push(await abortJob(transaction, job, toolchain, "multiple configurations for interactive build"));
  }
  return aborted;
}
