import type { Builds } from "../builds/builds.js";
import { problemOf } from "../builds/logs/problem.js";
import { logUrl, tenantUrl } from "../builds/urls.js";
import { Refusal } from "../platform/errors/refusal.js";
import type { ForgeCall, ReportMemory } from "./forge.js";
import { limited } from "./forges.js";
import { headsOf } from "./heads.js";
import type { ForgeParts } from "./parts.js";
import { progressOf } from "./progress.js";
import type { Report, ReportedBuild, ReportedProblem } from "./report.js";
import { isFinal, type Run, stopBuilding, updateRun } from "./run.js";
import type { ForgeDatabase } from "./tables.js";
import type { NextStep } from "./work-queue.js";

/** Changes that come within this time of a report are sent together. */
const GATHER_MILLISECONDS = 1000;
/** Some changes come with time alone, as when an agent is lost, so an unfinished run is looked at this often. */
const RECHECK_MILLISECONDS = 60_000;

async function problemIn(builds: Builds, site: string, build: ReportedBuild): Promise<ReportedProblem | undefined> {
  try {
    const problem = await problemOf(await builds.queries.logs(build));
    if (!problem) return undefined;
    const { severity, text, source } = problem;
    return { severity, text, source, url: `${logUrl(site, build)}#first-${severity}` };
  } catch (error) {
    if (error instanceof Refusal) return undefined;
    throw error;
  }
}

function memoryOf(database: ForgeDatabase, run: Run): ReportMemory<unknown> {
  const memory = {
    state: run.memory === null ? undefined : JSON.parse(run.memory),
    async save(state: unknown): Promise<void> {
      const held = database.updateTable("forge_runs").where("id", "=", run.id).where("holder", "=", run.holder);
      const saved = await held
        .set({ memory: JSON.stringify(state) })
        .returning("id")
        .execute();
      if (saved.length === 0) throw new Error("another server has taken over the report");
      memory.state = state;
    },
  };
  return memory;
}

/** Makes the forge show the present state of a run. */
export async function reportRun({ forges, builds }: ForgeParts, run: Run, call: ForgeCall): Promise<NextStep> {
  const { database, config } = forges;
  call.log.reference = run.tenant;
  const tenant = await builds.queries.tenant(run.tenant);
  const isLive = tenant !== undefined && !tenant.archived;
  // A server may have crashed between loading a run and noticing that it was canceled.
  if (isLive && run.phase === "canceled")
    await database.transaction().execute((transaction) => stopBuilding(transaction, run, run.reason ?? ""));
  // A verdict stands once its tenant is archived, whatever results still come in.
  if (run.is_reported && isFinal(run.state) && !isLive) return { dueAt: null };

  const site = config.host === undefined ? run.site : config.host + config.root;
  const progress = await progressOf(builds, run, tenant, site);
  const { state } = progress;
  const heads = await headsOf(database, run.id);
  // Tags are published first, so that a green tag's packages can be fetched.
  const publishes = state === "passed" && heads.some((head) => head.to_publish !== null);
  const next = publishes ? ({ phase: "publishing", requests: 0 } as const) : {};
  if (!(await updateRun(database, run, { state, is_reported: 0, ...next })) || publishes) return { dueAt: Date.now() };

  const report: Report = {
    ...progress,
    repository: run.event.repository,
    commit: run.commit_id,
    ref: run.event.ref,
    refs: heads.map(({ ref }) => ref),
    source: run.source,
    attempt: run.attempt,
    site,
    url: tenantUrl(site, run.tenant),
    problemOf: (build) => problemIn(builds, site, build),
  };
  call.log.trace(`reporting to ${run.forge} that ${run.commit_id} is ${state}`);
  await limited(call, (each) => forges.adapterOf(run).report(report, memoryOf(database, run), each));
  // If the run has been woken meanwhile, as by a new head, the forge has yet to hear of that.
  const unchanged = database.updateTable("forge_runs").where("id", "=", run.id).where("revision", "=", run.revision);
  await unchanged.set({ is_reported: 1 }).execute();
  if (isFinal(state)) return { dueAt: null };
  return { dueAt: Date.now() + RECHECK_MILLISECONDS, notBefore: Date.now() + GATHER_MILLISECONDS };
}
