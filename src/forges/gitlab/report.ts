import { type ForgeCall, GiveUp, type ReportMemory } from "../forge.js";
import { type Api, Denied, isMissing, Rejected } from "../hosted/api.js";
import { requireOwn } from "../hosted/repository.js";
import { describeStatus, STATUS_NAME, statusKey } from "../hosted/status.js";
import type { Report } from "../report.js";
import { findMergeRequest, isMergeRequest, shortName } from "./resolve.js";

const STATES = { loading: "pending", building: "running", passed: "success", failed: "failed", canceled: "canceled" };
const MAX_URL_LENGTH = 255;

/** GitLab keeps a commit's statuses apart for each project and reference. */
interface Place {
  readonly project: string;
  readonly ref: string;
  /** For a place in a fork, the reference in the run's own project that gets the status if the fork refuses it. */
  readonly fallback?: string;
  /** The key of the status that this place is known to have. */
  readonly shown?: string | undefined;
}

export interface Memory {
  /** The heads whose places have been looked up. */
  readonly heads: readonly string[];
  /** A place stays after its head has moved on, so that its status still comes to an end. */
  readonly places: readonly Place[];
}

/** A merge request shows the status of its source branch, even if that is in a fork. */
async function placeOf(api: Api, project: string, head: string, signal: AbortSignal): Promise<Place> {
  if (!isMergeRequest(head)) return { project, ref: shortName(head) };
  const request = await findMergeRequest(api, project, head, signal);
  if (!request?.source_project_id) return { project, ref: head };
  const source = { project: String(request.source_project_id), ref: request.source_branch };
  return source.project === project ? source : { ...source, fallback: head };
}

async function withNewHeads(api: Api, report: Report, memory: Memory, signal: AbortSignal): Promise<Memory> {
  const heads = [...new Set([...memory.heads, report.ref, ...report.refs])];
  const places = [...memory.places];
  for (const head of heads.slice(memory.heads.length)) {
    const place = await placeOf(api, report.repository.id, head, signal);
    if (!places.some(({ project, ref }) => project === place.project && ref === place.ref)) places.push(place);
  }
  return { heads, places };
}

async function post(api: Api, report: Report, place: Place, call: ForgeCall): Promise<void> {
  const { description, url } = await describeStatus(report);
  const target_url = [url, report.url].find((link) => link.length <= MAX_URL_LENGTH);
  const status = { name: STATUS_NAME, ref: place.ref, state: STATES[report.state], description, target_url };
  try {
    await api.post(`projects/${place.project}/statuses/${report.commit}`, status, call.signal);
  } catch (error) {
    // A status that is under way can neither be repeated nor go back to `pending`. It says enough as it is.
    if (error instanceof Rejected && error.message.includes("Cannot transition status")) return;
    if (place.fallback === undefined || !(error instanceof Denied || isMissing(error))) throw error;
    call.log.warning(`the merge request cannot show the status, since the token may not write to its fork: ${error}`);
    await post(api, report, { project: report.repository.id, ref: place.fallback }, call);
  }
}

export async function sendStatuses(api: Api, report: Report, memory: ReportMemory<Memory>, call: ForgeCall) {
  requireOwn(api.settings, report.repository);
  const key = report.state === "loading" || report.state === "building" ? report.state : statusKey(report);
  let known = await withNewHeads(api, report, memory.state ?? { heads: [], places: [] }, call.signal);
  const remember = (index: number, shown: string | undefined): Promise<void> => {
    known = { ...known, places: known.places.map((place, at) => (at === index ? { ...place, shown } : place)) };
    return memory.save(known);
  };
  if (known.heads.length !== memory.state?.heads.length) await memory.save(known);

  // A place that refuses the status, such as a protected branch, must not keep it from the others.
  const errors: unknown[] = [];
  for (const [index, place] of known.places.entries()) {
    if (place.shown === key) continue;
    try {
      // If the reply is lost, the place may have either status.
      await remember(index, undefined);
      await post(api, report, place, call);
      await remember(index, key);
    } catch (error) {
      errors.push(error);
    }
  }
  if (errors.length > 0) throw errors.find((error) => !(error instanceof GiveUp)) ?? errors[0];
}
