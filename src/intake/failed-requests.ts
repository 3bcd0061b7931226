import { realpath } from "node:fs/promises";
import { unlessMissing } from "../fsops/system-error.js";
import { listSettled, type SettledRequest } from "./listing.js";
import type { InboxPlan } from "./plans.js";
import { readStoredRequest, readStoredResult } from "./stored.js";

const SUBMISSION_REFERENCE_LENGTH = 12;

export interface FailedRequest extends SettledRequest {
  /** The inboxes that use the request's data directory. */
  readonly plans: readonly InboxPlan[];
}

/** Lists each failed request once, oldest first, even if several kinds of request share its data directory. */
export async function listFailed(plans: readonly InboxPlan[]): Promise<FailedRequest[]> {
  const byDirectory = new Map<string, InboxPlan[]>();
  for (const plan of plans) {
    const directory = (await unlessMissing(realpath(plan.dataDirectory))) ?? plan.dataDirectory;
    byDirectory.set(directory, [...(byDirectory.get(directory) ?? []), plan]);
  }
  const lists = [...byDirectory].map(async ([directory, sharing]) =>
    (await listSettled(sharing[0]?.dataDirectory ?? directory, "failed")).map((request) => ({
      ...request,
      plans: sharing,
    })),
  );
  return (await Promise.all(lists)).flat().sort((a, b) => a.settled.getTime() - b.settled.getTime());
}

/** Goes by what the server wrote, since a client can add values of almost any name to the end of the manifest. */
async function familyOf({ reference, directory }: SettledRequest): Promise<InboxPlan["family"] | undefined> {
  if (reference.length === SUBMISSION_REFERENCE_LENGTH) return "submit";
  const { request } = await readStoredRequest(directory);
  const [name] = request.find(([each]) => each === "repository" || each === "session") ?? [];
  return name === undefined ? undefined : name === "repository" ? "ci" : "upload";
}

/**
 * The inboxes from which a failed request may have come. There can be several, because an upload's manifest does not
 * record its type. Only the result that the server writes for a broken handler names that.
 */
export async function possiblePlans(failed: FailedRequest): Promise<InboxPlan[]> {
  const family = await familyOf(failed);
  const plans = failed.plans.filter((plan) => (family ? plan.family === family : plan.family !== "submit"));
  const result = plans.length > 1 ? await readStoredResult(failed.directory) : undefined;
  const named = plans.find(({ kind }) => kind.failed === result?.message);
  return named ? [named] : plans;
}
