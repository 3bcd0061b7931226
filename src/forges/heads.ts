import type { Config } from "../config/config.js";
import { forUpdate } from "../platform/db/portable.js";
import type { HeadEvent, Resolution, RunSource } from "./forge.js";
import { publisherOf } from "./publish/rules.js";
import {
  cancelRun,
  isIn,
  newAttempt,
  parseRun,
  type RepositoryKey,
  type Run,
  restartRun,
  selectRun,
  wakeRun,
} from "./run.js";
import type { ForgeDatabase, ForgeTables } from "./tables.js";

type HeadRow = ForgeTables["forge_heads"];

interface HeadMove {
  readonly key: RepositoryKey;
  /** What was known of the head before. */
  readonly head: HeadRow | undefined;
  readonly event: HeadEvent;
  readonly site: string;
  readonly resolution: Exclude<Resolution, { kind: "ignore" }>;
}

export function findHead(database: ForgeDatabase, key: RepositoryKey, ref: string): Promise<HeadRow | undefined> {
  return database.selectFrom("forge_heads").selectAll().where(isIn(key)).where("ref", "=", ref).executeTakeFirst();
}

export const headsOf = (database: ForgeDatabase, run: number): Promise<HeadRow[]> =>
  database.selectFrom("forge_heads").selectAll().where("run_id", "=", run).orderBy("ref").execute();

/** Whether a head that is at a run's commit needs a new attempt, instead of sharing the one that is there. */
async function needsAttempt(transaction: ForgeDatabase, run: Run, source: RunSource, isNewHere: boolean) {
  // A fork's test merge says nothing about the commit itself, once that is in the repository.
  if (!run.source || (run.source.isUntrusted && !source.isUntrusted)) return true;
  // Nor does a test merge with one base say anything about that with another.
  if (run.source.isUntrusted && run.source.base !== source.base) return true;
  // What kept the commit from being loaded may have passed.
  if (run.phase === "failed") return true;
  if (!isNewHere || run.phase === "loading") return false;
  if (run.phase === "canceled") return true;
  const tenants = transaction.selectFrom("build_tenants").select("archived_at").where("id", "=", run.tenant);
  const isBuilt = run.state === "passed" || run.state === "failed";
  return !isBuilt && (await tenants.executeTakeFirst())?.archived_at !== null;
}

/** Finds or starts the run of a commit, and resolves to its id. */
async function joinRun(transaction: ForgeDatabase, move: HeadMove, commit: string, plan: RunSource | string) {
  const { key, head, event, site } = move;
  const row = await selectRun(transaction, key, commit).modifyEnd(forUpdate(transaction)).executeTakeFirst();
  if (!row) {
    const times = { due_at: Date.now(), active_at: Date.now() };
    const values = { ...key, commit_id: commit, event: JSON.stringify(event), site, attempt: 1, ...times };
    const insert = transaction.insertInto("forge_runs").values({ ...values, ...newAttempt(plan) });
    return (await insert.returning("id").executeTakeFirstOrThrow()).id;
  }
  const run = parseRun(row);
  const restarts = typeof plan !== "string" && (await needsAttempt(transaction, run, plan, head?.run_id !== run.id));
  // A fork can propose any commit of the repository, and must not get to replace it with a test merge.
  const own =
    typeof plan !== "string" && plan.isUntrusted && run.source?.isUntrusted === false ? run.source : undefined;
  const refreshed = restarts && !own ? event : { ...run.event, repository: event.repository };
  await wakeRun(transaction, run.tenant, { event: JSON.stringify(refreshed), site, is_reported: 0 });
  if (restarts) await restartRun(transaction, run, own ?? plan);
  return run.id;
}

async function cancelIfLeft(transaction: ForgeDatabase, id: number, reason: string): Promise<void> {
  if ((await headsOf(transaction, id)).length > 0) return;
  const run = transaction.selectFrom("forge_runs").selectAll().where("id", "=", id);
  const row = await run.modifyEnd(forUpdate(transaction)).executeTakeFirst();
  if (row) await cancelRun(transaction, parseRun(row), reason);
}

/** Records where a head is now. Its commit gets a run, and the run that it has left is canceled if no head is there. */
export async function moveHead(transaction: ForgeDatabase, config: Config, move: HeadMove): Promise<void> {
  const { key, head, event, resolution: now } = move;
  const run_id =
    now.kind === "gone"
      ? null
      : await joinRun(transaction, move, now.commit, now.kind === "build" ? now.source : now.reason);
  const hasMoved = head?.run_id !== run_id;
  const publishes = now.kind === "build" && publisherOf(config, event) !== undefined;
  const values = {
    run_id,
    resolved_at: Math.max(Date.now(), (head?.resolved_at ?? 0) + 1),
    ...(hasMoved && { to_publish: publishes ? JSON.stringify(event) : null }),
  };
  await transaction
    .insertInto("forge_heads")
    .values({ ...key, ref: event.ref, ...values })
    .onConflict((conflict) => conflict.columns(["forge", "repository_id", "ref", "account"]).doUpdateSet(values))
    .execute();
  if (!hasMoved || !head?.run_id) return;
  const reason =
    now.kind === "gone" ? `${event.ref} was deleted or closed` : `superseded by ${now.commit.slice(0, 12)}`;
  await cancelIfLeft(transaction, head.run_id, reason);
}
