import { InvalidValue } from "../build2/error.js";
import { queueCiRequest } from "../intake/ci-request.js";
import { messageOf } from "../platform/errors/message.js";
import { Refusal } from "../platform/errors/refusal.js";
import { type ForgeCall, GiveUp } from "./forge.js";
import type { ForgeParts } from "./parts.js";
import { reportRun } from "./reporting.js";
import { awaitRecovery, countRequest, INTERNAL_FAILURE, isPassingFailure } from "./requests.js";
import { locationOf, type Run, serviceOf, stopBuilding, updateRun } from "./run.js";

/** If the forge gives no credentials for this long, the commit fails. */
const CREDENTIALS_PATIENCE_MILLISECONDS = 3_600_000;

/** Sends the run's CI request. Resolves to why it failed for good, and throws if it is worth another try. */
async function request({ forges, ciInbox }: ForgeParts, run: Run, call: ForgeCall): Promise<string | undefined> {
  let repository: string;
  try {
    repository = locationOf(run).text;
    // The handler asks for the credentials too, but cannot wait for a forge that is down.
    await forges.accessOf(run, call);
  } catch (error) {
    const hasWaited = (run.failing_since ?? Date.now()) < Date.now() - CREDENTIALS_PATIENCE_MILLISECONDS;
    if (!hasWaited && !(error instanceof GiveUp || error instanceof InvalidValue)) throw error;
    return `unable to read the repository: ${messageOf(error)}`;
  }
  if (await ciInbox.data.has(run.tenant)) throw awaitRecovery();
  const { isLast, isOver } = await countRequest(forges.database, run);
  if (isOver) return INTERNAL_FAILURE;

  const service = { ...serviceOf(run), action: "load" } as const;
  const caller = { log: call.log, origin: () => new URL(run.site).origin };
  const { status, message } = await queueCiRequest(ciInbox, { id: run.tenant, repository, service }, caller).catch(
    async (error) => {
      // The inbox is busy or closing, which is not the commit's fault.
      if (error instanceof Refusal) await updateRun(forges.database, run, { requests: run.requests });
      throw error;
    },
  );
  if (status < 400) return undefined;
  if (!isLast && (status >= 500 || isPassingFailure(message))) throw new Error(message);
  return status >= 500 ? INTERNAL_FAILURE : message;
}

/** Marks the commit as pending, and has its packages queued through an ordinary CI request. */
export async function loadRun(parts: ForgeParts, run: Run, call: ForgeCall): Promise<void> {
  const { forges, builds } = parts;
  call.log.reference = run.tenant;
  // The builds need not wait for a forge that cannot take reports. The next report makes up for this one.
  if (run.tries === 0) await reportRun(parts, run, call).catch(() => call.signal.throwIfAborted());

  // The tenant is there already if a server crashed just after making it.
  const hasTenant = async (): Promise<boolean> => (await builds.queries.tenant(run.tenant)) !== undefined;
  const failure = (await hasTenant()) ? undefined : await request(parts, run, call);
  const reason = (await hasTenant()) ? null : (failure ?? "the server's CI handler queued no builds");
  if (reason !== null) call.log.info(`unable to load ${run.commit_id}: ${reason}`);
  if (await updateRun(forges.database, run, { phase: reason === null ? "loaded" : "failed", reason })) return;

  const why = (await forges.runOf(run.tenant))?.reason ?? "the commit is being built again";
  await forges.database.transaction().execute((transaction) => stopBuilding(transaction, run, why));
}
