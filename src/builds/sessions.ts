import { type KeyObject, randomInt } from "node:crypto";
import { isSignatureOf, newChallenge } from "../build2/protocol/challenge.js";
import { type BuildKey, type BuildSession, formatBuildKey, formatSession } from "../build2/protocol/session.js";
import { Refusal } from "../platform/errors/refusal.js";
import { type AgentKeys, parseAgentKey } from "./agent-keys.js";
import type { CleanOptions } from "./expiry.js";
import type { BuildDatabase, Row } from "./tables.js";

/** The facts about a running build that go into the request manifests of its uploads. */
export interface RunningBuild extends BuildKey {
  readonly project: string;
  readonly repositoryName: string;
  readonly machineName: string;
  readonly machineSummary: string;
}

/** The agent that must sign a session's challenge. */
export interface Signer {
  readonly fingerprint: string;
  /**
   * The public key of a custom bot: an agent that the package's manifest names in `build-bot`, and that the operator
   * has not listed.
   */
  readonly customKey?: string | undefined;
}

interface OpenedSession {
  readonly session: string;
  readonly challenge: string | undefined;
}

/** Registers a running build. An earlier session of the same build ends. */
export async function openSession(
  database: BuildDatabase,
  build: RunningBuild,
  signer: Signer | undefined,
  { lacksCredentials = false } = {},
): Promise<OpenedSession> {
  const now = Date.now();
  // The random nanoseconds tell apart two sessions of one millisecond.
  const stamp = `${now}${String(randomInt(1_000_000)).padStart(6, "0")}`;
  const challenge = signer && newChallenge();
  const values = {
    stamp,
    tenant: build.tenant,
    project: build.project,
    repository_name: build.repositoryName,
    machine_name: build.machineName,
    machine_summary: build.machineSummary,
    challenge: challenge ?? null,
    fingerprint: signer?.fingerprint ?? null,
    custom_key: signer?.customKey ?? null,
    opened_at: now,
    lacks_credentials: Number(lacksCredentials),
  };
  await database
    .insertInto("sessions")
    .values({ build_key: formatBuildKey(build), ...values })
    .onConflict((conflict) => conflict.column("build_key").doUpdateSet(values))
    .execute();
  return { session: formatSession({ ...build, stamp }), challenge };
}

export async function closeSession(database: BuildDatabase, build: BuildKey): Promise<void> {
  await database.deleteFrom("sessions").where("build_key", "=", formatBuildKey(build)).execute();
}

/** Ends the sessions of all builds of one package. */
export async function closeSessionsOf(
  database: BuildDatabase,
  { tenant, name, version }: Pick<BuildKey, "tenant" | "name" | "version">,
): Promise<void> {
  const prefix = `${tenant}/${name}/${version}`;
  // `0` sorts right after `/`, so this range holds exactly the keys that start with the prefix and a slash.
  await database
    .deleteFrom("sessions")
    .where("build_key", ">", `${prefix}/`)
    .where("build_key", "<", `${prefix}0`)
    .execute();
}

export function loadSession(database: BuildDatabase, build: BuildKey): Promise<Row<"sessions"> | undefined> {
  return database.selectFrom("sessions").selectAll().where("build_key", "=", formatBuildKey(build)).executeTakeFirst();
}

/** Returns the row of a running build's session, and refuses an expired one with 410. */
export async function findSession(database: BuildDatabase, session: BuildSession): Promise<Row<"sessions">> {
  const row = await loadSession(database, session);
  if (row?.stamp !== session.stamp) throw new Refusal(410, "session expired: its build is not running");
  return row;
}

/** The public key of the agent that got the session, if that key is still accepted. */
export function signerKey(row: Row<"sessions">, keys: AgentKeys): KeyObject | undefined {
  return keys.get(row.fingerprint ?? "") ?? (row.custom_key === null ? undefined : parseAgentKey(row.custom_key));
}

function whyUnauthenticated(row: Row<"sessions">, keys: AgentKeys, signature?: Buffer): string | undefined {
  if (row.challenge === null) return "the session began before agents had to authenticate";
  if (!signature) return "a signed challenge is expected";
  const key = signerKey(row, keys);
  if (!key) return "the agent's key is no longer accepted";
  return isSignatureOf(row.challenge, signature, key) ? undefined : "the signature does not match the challenge";
}

/** Returns the build of a session. Refuses an expired session with 410 and, given `keys`, a bad signature with 403. */
export async function authenticateSession(
  database: BuildDatabase,
  keys: AgentKeys | undefined,
  session: BuildSession,
  signature: Buffer | undefined,
): Promise<RunningBuild> {
  const row = await findSession(database, session);
  const failure = keys && whyUnauthenticated(row, keys, signature);
  if (failure) throw new Refusal(403, `session authentication failed: ${failure}`);

  return {
    ...session,
    project: row.project,
    repositoryName: row.repository_name,
    machineName: row.machine_name,
    machineSummary: row.machine_summary,
  };
}

/** The build's part of an upload request manifest, in the manual's order. */
export function uploadValues(build: RunningBuild): [name: string, value: string][] {
  const tenant: [string, string][] = build.tenant === "" ? [] : [["tenant", build.tenant]];
  return [
    ["name", build.name],
    ["version", build.version],
    ["project", build.project],
    ["target-config", build.targetConfig],
    ["package-config", build.packageConfig],
    ["target", build.target],
    ...tenant,
    ["toolchain-name", build.toolchainName],
    ["toolchain-version", build.toolchainVersion],
    ["repository-name", build.repositoryName],
    ["machine-name", build.machineName],
    ["machine-summary", build.machineSummary],
  ];
}

/** Removes old sessions that no result has ended. Sessions from `brep session open` usually end this way. */
export async function removeSessions(database: BuildDatabase, { before, dryRun, report }: CleanOptions): Promise<void> {
  const old = dryRun
    ? database.selectFrom("sessions").select("build_key").where("opened_at", "<", +before)
    : database.deleteFrom("sessions").where("opened_at", "<", +before).returning("build_key");
  for (const { build_key } of await old.execute()) report(`session ${build_key}`);
}
