import { z } from "zod";
import { type HeadEvent, type Resolution, type RunSource, TryLater } from "../forge.js";
import { type Api, undefinedIfMissing } from "../hosted/api.js";
import { explainMissing, isPrivate, requireOwn } from "../hosted/repository.js";
import { commitId, positiveId, slashedName } from "../hosted/webhook.js";

const projectReply = z.object({ path_with_namespace: slashedName, visibility: z.string().optional() });
const branchOrTagReply = z.object({ commit: z.object({ id: commitId }) });
const mergeRequestReply = z.object({
  state: z.string(),
  sha: commitId.nullable(),
  source_branch: z.string(),
  /** It is null if the fork has been deleted. */
  source_project_id: positiveId.nullable(),
});

/** How often to wait for GitLab to work out the commit of a new merge request. */
const MAX_WAITS = 8;

type Head = Omit<RunSource, "isPrivate">;

export const isMergeRequest = (ref: string): boolean => ref.startsWith("refs/merge-requests/");

/** The name of a branch or a tag, without `refs/heads/` or `refs/tags/`. */
export const shortName = (ref: string): string => ref.split("/").slice(2).join("/");

export function findMergeRequest(api: Api, project: string, ref: string, signal: AbortSignal) {
  const path = `projects/${project}/merge_requests/${ref.split("/")[2]}`;
  return api.get(path, mergeRequestReply, signal).catch(undefinedIfMissing);
}

async function headOf(api: Api, event: HeadEvent, signal: AbortSignal, tries: number): Promise<Head | undefined> {
  const { ref, repository } = event;
  if (!isMergeRequest(ref)) {
    const kind = ref.startsWith("refs/tags/") ? "tags" : "branches";
    const path = `projects/${repository.id}/repository/${kind}/${encodeURIComponent(shortName(ref))}`;
    const found = await api.get(path, branchOrTagReply, signal).catch(undefinedIfMissing);
    return found && { ref, commit: found.commit.id, isUntrusted: false };
  }
  const request = await findMergeRequest(api, repository.id, ref, signal);
  // A merge request is `locked` while GitLab tries to merge it.
  if (request?.state !== "opened" && request?.state !== "locked") return undefined;
  if (request.sha === null) {
    if (tries < MAX_WAITS) throw new TryLater(`${ref} has no commit yet`, Date.now() + 500 * 2 ** tries);
    return undefined;
  }
  const isUntrusted = String(request.source_project_id) !== repository.id;
  return { ref: isUntrusted ? ref : `refs/heads/${request.source_branch}`, commit: request.sha, isUntrusted };
}

export async function resolve(api: Api, event: HeadEvent, signal: AbortSignal, tries: number): Promise<Resolution> {
  const { repository } = event;
  requireOwn(api.settings, repository);
  const project = await api
    .get(`projects/${repository.id}`, projectReply, signal)
    .catch((error) => explainMissing(repository, error));
  const head = await headOf(api, event, signal, tries);
  if (!head) return { kind: "gone" };
  const found = { path: project.path_with_namespace, isPublic: project.visibility === "public" };
  const source = { ...head, isPrivate: await isPrivate(api, repository, found, signal) };
  return { kind: "build", commit: head.commit, source };
}
