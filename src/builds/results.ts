import { ifValid } from "../build2/error.js";
import { nameKey } from "../build2/name.js";
import type { BuildResult, LogReader, ResultRequest } from "../build2/protocol/result.js";
import { type BuildSession, invalidSession } from "../build2/protocol/session.js";
import { STATUSES, type Status } from "../build2/protocol/status.js";
import { compareVersions, parseVersion } from "../build2/version.js";
import { Refusal } from "../platform/errors/refusal.js";
import type { AgentKeys } from "./agent-keys.js";
import { hideInLog, LACKS_CREDENTIALS } from "./credentials.js";
import { requeueJob } from "./dispatch/next-job.js";
import { builtAt, describeResult, type FinishedBuild, settledAt } from "./finished-build.js";
import { logPacker, type PackedLog, replaceLogs } from "./logs/stored.js";
import { isRunning, loadJob, lockBuild } from "./records.js";
import { authenticateSession, closeSession, findSession } from "./sessions.js";
import { type BuildDatabase, type BuildRow, NO_STATUS } from "./tables.js";
import { credentialsOf, lockTenant, noteChange } from "./tenants.js";

export function checkResultFits(session: BuildSession, result: BuildResult<unknown>): void {
  if (nameKey(result.name) !== nameKey(session.name)) throw invalidSession("package name mismatch");
  const order = ifValid(() => compareVersions(parseVersion(result.version), parseVersion(session.version)));
  if (order !== 0) throw invalidSession("package version mismatch");
}

/** An agent may skip only a soft rebuild, and only if nothing that went into the last build has changed. */
function checkSkip(build: BuildRow, { agentChecksum, result }: ResultRequest<PackedLog>): void {
  const checksums = [
    ["agent", build.agent_checksum, agentChecksum],
    ["worker", build.worker_checksum, result.workerChecksum],
    ["dependency", build.dependency_checksum, result.dependencyChecksum],
  ] as const;
  if (checksums.some(([, stored]) => stored === null)) throw new Refusal(400, "unexpected skip result status");
  for (const [which, stored, sent] of checksums) {
    if (sent === undefined) throw new Refusal(400, `${which} checksum is expected for skip result status`);
    if (sent !== stored) {
      throw new Refusal(400, `${which} checksum '${stored}' is expected instead of '${sent}' for skip result status`);
    }
  }
}

/** Handles a task that the agent gave back. A first build is queued again; a rebuild keeps its result and stays due. */
async function interrupt(transaction: BuildDatabase, build: BuildRow): Promise<void> {
  const { id, tenant, toolchain, lane_id } = build;
  if (build.status !== NO_STATUS) {
    const phase = build.is_forced ? "forced" : "built";
    // The older time is restored so that a forced rebuild does not wait out its timeout a second time.
    const restored = { phase, attempt: null, changed_at: build.soft_at } as const;
    await transaction.updateTable("builds").set(restored).where("id", "=", id).execute();
    return;
  }
  await transaction.deleteFrom("builds").where("id", "=", id).execute();
  const { position } = await loadJob(transaction, build.job_id, toolchain);
  if (lane_id !== null && position !== null) await requeueJob(transaction, { tenant, toolchain, lane_id }, position);
}

async function store(
  transaction: BuildDatabase,
  build: BuildRow,
  { agentChecksum, result }: ResultRequest<PackedLog>,
  status: Status,
): Promise<FinishedBuild> {
  const now = Date.now();
  const packed = result.operations;
  const described = describeResult(JSON.parse(build.attempt ?? "{}"), Math.max(0, now - build.changed_at), packed);
  const checksums = {
    agent_checksum: agentChecksum ?? null,
    worker_checksum: result.workerChecksum ?? null,
    dependency_checksum: result.dependencyChecksum ?? null,
  };
  const built = { ...builtAt(now, status, described), ...checksums };
  await transaction.updateTable("builds").set(built).where("id", "=", build.id).execute();
  await replaceLogs(transaction, build.id, packed);
  return {
    job: await loadJob(transaction, build.job_id, build.toolchain),
    status,
    previous: STATUSES[build.status],
    wasForced: build.is_forced === 1,
    operations: described.operations,
  };
}

/** Returns the function that prepares the logs of a running build for `recordResult`. */
export async function logPackerFor(database: BuildDatabase, session: BuildSession): Promise<LogReader<PackedLog>> {
  const credentials = await credentialsOf(database, session.tenant);
  const notes = credentials && (await findSession(database, session)).lacks_credentials ? [LACKS_CREDENTIALS] : [];
  async function* prepared(log: AsyncIterable<string> | Iterable<string>): AsyncGenerator<string> {
    yield* notes.splice(0);
    yield* hideInLog(log, credentials);
  }
  const pack = logPacker(database, session);
  return (log) => pack(prepared(log));
}

/**
 * Ends a session and stores its result. Resolves to `undefined` if there is no new result, as after `skip` or
 * `interrupt`. An expired session is refused with 410 and a failed authentication with 403, and neither changes
 * anything.
 */
export async function recordResult(
  database: BuildDatabase,
  keys: AgentKeys | undefined,
  session: BuildSession,
  request: ResultRequest<PackedLog>,
): Promise<FinishedBuild | undefined> {
  const { status } = request.result;
  return database.transaction().execute(async (transaction) => {
    if (status === "interrupt") await lockTenant(transaction, session.tenant);
    const build = await lockBuild(transaction, session);
    await authenticateSession(transaction, keys, session, request.signature);
    await closeSession(transaction, session);
    // A session from `brep session open` has no build to store the result in.
    if (!build || !isRunning(build)) return undefined;

    await noteChange(transaction, session.tenant);
    if (status === "interrupt") await interrupt(transaction, build);
    else if (status === "skip") {
      checkSkip(build, request);
      // If a rebuild was forced while this one ran, it must still happen, because a skip built nothing.
      const owed = build.is_forced ? ({ phase: "forced", is_forced: 1 } as const) : {};
      await transaction
        .updateTable("builds")
        .set({ ...settledAt(Date.now()), ...owed })
        .where("id", "=", build.id)
        .execute();
    } else return store(transaction, build, request, status);
    return undefined;
  });
}
