import { setImmediate as nextTurn } from "node:timers/promises";
import { lockName } from "../../platform/db/portable.js";
import { abortJob, type Outcome } from "../outcome.js";
import type { Selector } from "../planning/selector.js";
import { type JobRecord, loadJob } from "../records.js";
import type { BuildDatabase } from "../tables.js";
import { archiveTenant, dequeueTenant, lockTenant } from "../tenants.js";
import type { Cutoffs } from "../timeouts.js";
import { type DueRule, findDue, lockUnchanged, lostRules, rebuildRules } from "./due.js";
import { type IssuedTask, issueTask } from "./issue.js";
import { type Applicant, loadOffer, type Offer, type OfferedLane } from "./offer.js";
import { refreshQueues } from "./queues.js";
import { nextTenant, oldestLane, takeJob } from "./turns.js";

/** bbot's limit. */
const MAX_AUXILIARIES = 9;

export interface Dispatch {
  readonly task?: IssuedTask | undefined;
  /** Jobs that turned out to be impossible. */
  readonly aborted?: readonly Outcome[];
}

function laneOf({ lanes }: Offer, { laneId }: JobRecord): OfferedLane {
  const lane = lanes.get(laneId);
  if (!lane) throw new Error(`took a job from lane ${laneId}, which the agent does not serve`);
  return lane;
}

/** Finds work for an agent: a lost task, else a new one, else a rebuild. With none to find, it opens no transaction. */
export class Dispatcher {
  constructor(
    private readonly database: BuildDatabase,
    private readonly selector: Selector,
  ) {}

  async dispatch(applicant: Applicant, cutoffs: Cutoffs): Promise<Dispatch> {
    const offer = await loadOffer(this.database, this.selector.buildtab, applicant);
    if (offer.lanes.size === 0) return {};
    await refreshQueues(this.database, offer, Date.now());

    const lost = await this.reissue(offer, lostRules(cutoffs), cutoffs);
    if (lost) return { task: lost };
    const { task, aborted } = await this.issueNew(offer);
    return { task: task ?? (await this.reissue(offer, rebuildRules(cutoffs), cutoffs)), aborted };
  }

  private async issueNew(offer: Offer): Promise<Dispatch> {
    const aborted: Outcome[] = [];
    // Each round issues a task, aborts a job or ends a turn, unless another request did so first.
    for (;;) {
      const laneId = await oldestLane(this.database, offer);
      if (laneId === undefined) return { aborted };
      const round = await this.database.transaction().execute((transaction) => this.serve(transaction, offer, laneId));
      aborted.push(...(round.aborted ?? []));
      if (round.task) return { task: round.task, aborted };
      await nextTurn();
    }
  }

  private async serve(transaction: BuildDatabase, offer: Offer, laneId: number): Promise<Dispatch> {
    const { applicant } = offer;
    const tenantId = await nextTenant(transaction, offer, laneId);
    if (tenantId === undefined) return {};
    const tenant = await lockTenant(transaction, tenantId);
    if (tenant?.archived_at !== null) {
      await dequeueTenant(transaction, tenantId);
      return {};
    }
    const jobId = await takeJob(transaction, offer, tenantId);
    if (jobId === undefined) return {};

    const job = await loadJob(transaction, jobId, applicant.toolchain);
    const lane = laneOf(offer, job);
    const aborted = tenant.interactive === null ? [] : await abortIfSeveral(transaction, tenantId, applicant.toolchain);
    if (aborted.length === 0 && lane.auxiliaries.size > MAX_AUXILIARIES) {
      const why = `not more than ${MAX_AUXILIARIES} auxiliary machines are allowed`;
      aborted.push(await abortJob(transaction, job, applicant.toolchain, why));
    }
    const task =
      aborted.length === 0 ? await issueTask(transaction, this.selector, { applicant, lane, tenant, job }) : undefined;
    // Someone waits at the breakpoint for this one build, and for no other.
    if (tenant.interactive !== null) await archiveTenant(transaction, tenantId, "interactive");
    return { task, aborted };
  }

  private async reissue(offer: Offer, rules: DueRule[], cutoffs: Cutoffs): Promise<IssuedTask | undefined> {
    const { applicant } = offer;
    while (await findDue(this.database, offer, rules)) {
      const task = await this.database.transaction().execute(async (transaction) => {
        // Requests would all find the same build, so they take turns.
        await lockName(transaction, `due builds of ${applicant.toolchain}`);
        const due = await findDue(transaction, offer, rules);
        const tenant = due && (await lockTenant(transaction, due.tenant));
        const previous = tenant && (await lockUnchanged(transaction, due));
        if (!previous) return undefined;
        const job = await loadJob(transaction, previous.job_id, applicant.toolchain);
        const assignment = { applicant, lane: laneOf(offer, job), tenant, job, previous, hardCutoff: cutoffs.hard };
        return issueTask(transaction, this.selector, assignment);
      });
      if (task) return task;
    }
    return undefined;
  }
}

/** An interactive request for several builds is most likely a mistake. */
async function abortIfSeveral(transaction: BuildDatabase, tenant: string, toolchain: string): Promise<Outcome[]> {
  const live = transaction.selectFrom("build_jobs").select("id").where("tenant", "=", tenant);
  const jobs = await live.where("position", "is not", null).execute();
  const aborted: Outcome[] = [];
  for (const { id } of jobs.length > 1 ? jobs : []) {
    const job = await loadJob(transaction, id, toolchain);
    aborted.push(await abortJob(transaction, job, toolchain, "multiple configurations for interactive build"));
  }
  return aborted;
}
