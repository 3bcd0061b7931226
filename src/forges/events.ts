import { cutoffsAt } from "../builds/timeouts.js";
import { forUpdate, lockName } from "../platform/db/portable.js";
import type { ForgeCall, ForgeEvent, HeadEvent, RerunEvent, Resolution, RunSource } from "./forge.js";
import { limited } from "./forges.js";
import { findHead, moveHead } from "./heads.js";
import type { ForgeParts } from "./parts.js";
import { repeatBuild } from "./repeat-build.js";
import { parseRun, type RepositoryKey, type Run, restartRun, selectRun, wakeRun } from "./run.js";
import type { EventRow, ForgeDatabase } from "./tables.js";
import type { NextStep } from "./work-queue.js";

/** Makes an event's changes in one transaction. It resolves to `false` if what it was based on has changed. */
type Change = (transaction: ForgeDatabase) => Promise<boolean>;

interface EventContext extends ForgeParts {
  readonly row: EventRow;
  readonly key: RepositoryKey;
  resolve(event: HeadEvent): Promise<Resolution>;
}

async function planHead({ forges, row, key, resolve }: EventContext, event: HeadEvent): Promise<Change> {
  const before = await findHead(forges.database, key, event.ref);
  const resolution = await resolve(event);
  return async (transaction) => {
    if (resolution.kind === "ignore") return true;
    // Another event may have moved the head while the forge was asked, and its answer may be the newer one.
    const head = await findHead(transaction, key, event.ref);
    if (head?.resolved_at !== before?.resolved_at) return false;
    await moveHead(transaction, forges.config, { key, head, event, site: row.site, resolution });
    return true;
  };
}

/** A conflict may be solved by now, a test merge replaced, or a repository made private, so the forge is asked. */
async function planOfRerun({ resolve }: EventContext, run: Run): Promise<RunSource | string> {
  const now = await resolve(run.event);
  if (now.kind === "build" && now.commit === run.commit_id) return now.source;
  return run.source ?? (now.kind === "refuse" && now.commit === run.commit_id ? now.reason : (run.reason ?? ""));
}

async function planRerun(context: EventContext, event: RerunEvent): Promise<Change> {
  const { forges, builds, key } = context;
  const found = await selectRun(forges.database, key, event.commit).executeTakeFirst();
  if (!found) return event.otherwise ? planHead(context, event.otherwise) : async () => true;
  const run = parseRun(found);
  if (event.isThrottled) {
    const startedAt = (await builds.queries.tenant(run.tenant))?.createdAt ?? run.active_at;
    if (startedAt > cutoffsAt(forges.config, Date.now()).forced) return async () => true;
  }
  const isUnderWay = run.phase === "loading" || (event.build && (await repeatBuild(builds, run.tenant, event.build)));
  const plan = isUnderWay ? undefined : await planOfRerun(context, run);
  return async (transaction) => {
    const row = await selectRun(transaction, key, event.commit).modifyEnd(forUpdate(transaction)).executeTakeFirst();
    if (row?.tenant !== run.tenant) return false;
    if (plan === undefined) await wakeRun(transaction, run.tenant, { is_reported: 0 });
    else await restartRun(transaction, parseRun(row), plan);
    return true;
  };
}

/** Turns a stored event into changes of heads and runs. */
export async function handleEvent(parts: ForgeParts, row: EventRow, call: ForgeCall): Promise<NextStep> {
  const { forges } = parts;
  const event: ForgeEvent = JSON.parse(row.event);
  const key = { forge: row.forge, repository_id: event.repository.id, account: event.repository.account ?? "" };
  const subject = event.kind === "head" ? `a change of ${event.ref}` : `a rerun of ${event.commit}`;
  call.log.trace(`handling ${subject} in the ${row.forge} repository ${event.repository.id}`);
  async function resolve(head: HeadEvent): Promise<Resolution> {
    const resolution = await limited(call, (each) =>
      forges.adapterOf(row).resolve(head, { ...each, tries: row.tries }),
    );
    call.log.trace(`${head.ref} is resolved as ${JSON.stringify(resolution)}`);
    return resolution;
  }
  const context = { ...parts, row, key, resolve };
  const change = await (event.kind === "head" ? planHead(context, event) : planRerun(context, event));

  const isDone = await forges.database.transaction().execute(async (transaction) => {
    await lockName(transaction, `forge repository ${key.forge} ${key.repository_id}`);
    const events = transaction.selectFrom("forge_events").select("due_at").where("id", "=", row.id);
    // A server that stalled may find that another has done its event.
    if (!(await events.executeTakeFirst())?.due_at) return true;
    if (!(await change(transaction))) return false;
    await transaction.updateTable("forge_events").set({ due_at: null }).where("id", "=", row.id).execute();
    return true;
  });
  return { dueAt: isDone ? null : Date.now() };
}
