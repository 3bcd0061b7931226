import { sql, type Updateable } from "kysely";
import { v4 as uuid } from "uuid";
import { parseLocation, type RepositoryLocation } from "../build2/location.js";
import { archiveTenant, lockTenant } from "../builds/tenants.js";
import type { HeadEvent, RunSource } from "./forge.js";
import type { RunState } from "./report.js";
import { asBuildDatabase, type ForgeDatabase, type ForgeTables, type RunRow } from "./tables.js";

export interface Run extends Omit<RunRow, "event" | "source"> {
  readonly event: HeadEvent;
  readonly source: RunSource | undefined;
}

type RunValues = Updateable<ForgeTables["forge_runs"]>;

export function parseRun(row: RunRow): Run {
  return { ...row, event: JSON.parse(row.event), source: row.source === null ? undefined : JSON.parse(row.source) };
}

export const isFinal = (state: RunState): boolean => state !== "loading" && state !== "building";

export const serviceOf = (run: Run) => ({ type: `ci-${run.forge}`, id: `${run.repository_id}:${run.commit_id}` });

/** The location of the commit to build. It names the reference too, where it can, as that selects an agent's cache. */
export function locationOf({ event, source }: Run): RepositoryLocation {
  const name = /^refs(\/[\w.+/-]+)$/.exec(source?.ref ?? "")?.[1];
  return parseLocation(`${event.repository.url}#${name ? `${name}@` : ""}${source?.commit}`, "git");
}

/** Changes a run, unless it has gone on to another phase or attempt since it was read. */
export async function updateRun(database: ForgeDatabase, run: Run, values: RunValues): Promise<boolean> {
  const update = database.updateTable("forge_runs").set(values).where("tenant", "=", run.tenant);
  return (await update.where("phase", "=", run.phase).returning("id").execute()).length > 0;
}

/** Has a run looked at again. One that waits after a failure keeps waiting, so that a rate limit is respected. */
export async function wakeRun(database: ForgeDatabase, tenant: string, values: RunValues = {}): Promise<void> {
  const now = Date.now();
  const due_at = sql<number>`case when tries > 0 and due_at is not null then due_at else ${now} end`;
  const woken = { ...values, due_at, revision: sql<number>`revision + 1`, active_at: now };
  await database.updateTable("forge_runs").set(woken).where("tenant", "=", tenant).execute();
}

/** The values of an attempt that is about to be loaded, or that fails at once for the reason `plan`. */
export function newAttempt(plan: RunSource | string) {
  const common = { tenant: uuid(), requests: 0, is_reported: 0 };
  return typeof plan === "string"
    ? ({ ...common, phase: "failed", state: "failed", source: null, reason: plan } as const)
    : ({ ...common, phase: "loading", state: "loading", source: JSON.stringify(plan), reason: null } as const);
}

/** Stops handing out a run's builds. A run that has ended keeps its verdict, and is only spared its rebuilds. */
export async function stopBuilding(transaction: ForgeDatabase, run: Run, reason: string): Promise<void> {
  const builds = asBuildDatabase(transaction);
  if ((await lockTenant(builds, run.tenant))?.archived_at !== null) return;
  if (run.state === "passed" || run.state === "failed") await archiveTenant(builds, run.tenant, "expired");
  else await archiveTenant(builds, run.tenant, "canceled", reason);
}

export async function cancelRun(transaction: ForgeDatabase, run: Run, reason: string): Promise<void> {
  await stopBuilding(transaction, run, reason);
  await wakeRun(transaction, run.tenant, run.phase === "loading" ? { phase: "canceled", reason } : {});
}

export async function restartRun(transaction: ForgeDatabase, run: Run, plan: RunSource | string): Promise<void> {
  await stopBuilding(transaction, run, "the commit is being built again");
  await wakeRun(transaction, run.tenant, { ...newAttempt(plan), attempt: run.attempt + 1 });
}

/** What identifies a repository in `forge_runs` and `forge_heads`. */
export interface RepositoryKey {
  readonly forge: string;
  readonly repository_id: string;
  readonly account: string;
}

export const isIn = ({ forge, repository_id, account }: RepositoryKey) =>
  sql<boolean>`forge = ${forge} and repository_id = ${repository_id} and account = ${account}`;

export const selectRun = (database: ForgeDatabase, key: RepositoryKey, commit: string) =>
  database.selectFrom("forge_runs").selectAll().where(isIn(key)).where("commit_id", "=", commit);
