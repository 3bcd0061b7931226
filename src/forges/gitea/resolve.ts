import { z } from "zod";
import { type ForgeRepository, type HeadEvent, type Resolution, type RunSource, TryLater } from "../forge.js";
import { type Api, undefinedIfMissing } from "../hosted/api.js";
import { explainMissing, isPrivate, requireOwn } from "../hosted/repository.js";
import { encodePath } from "../hosted/settings.js";
import { commitId, slashedName } from "../hosted/webhook.js";

const repositoryReply = z.object({ full_name: slashedName, private: z.boolean() });
const branchReply = z.object({ commit: z.object({ id: commitId }) });
const tagReply = z.object({ commit: z.object({ sha: commitId }) });
const refsReply = z.array(z.object({ ref: z.string(), object: z.object({ sha: commitId }) }));
const pullSide = z.object({ ref: z.string(), sha: z.string(), repo_id: z.number() });
const pullReply = z.object({ state: z.string(), head: pullSide, base: pullSide });

/** How often to wait for Gitea to copy a fork's new commit into the pull request's reference. */
const MAX_WAITS = 8;

/** Asks about something in one repository, and resolves to `undefined` if it does not exist. */
type Find = <T>(path: string, schema: z.ZodType<T>) => Promise<T | undefined>;
type Head = Omit<RunSource, "isPrivate">;

/** Looks a repository up by its id, since it may have been renamed. `at` is its path in the API. */
export async function findRepository(api: Api, repository: ForgeRepository, signal: AbortSignal) {
  requireOwn(api.settings, repository);
  const found = await api
    .get(`repositories/${repository.id}`, repositoryReply, signal)
    .catch((error) => explainMissing(repository, error));
  return { path: found.full_name, isPublic: !found.private, at: `repos/${encodePath(found.full_name)}` };
}

async function pullHead(find: Find, number: string, tries: number): Promise<Head | undefined> {
  const pull = await find(`pulls/${number}`, pullReply);
  if (pull?.state !== "open") return undefined;
  const { head, base } = pull;
  // Any reader can push a pull request that has no branch (the AGit flow), so that counts as a fork's.
  if (head.repo_id === base.repo_id && !head.ref.startsWith("refs/")) {
    return head.sha ? { ref: `refs/heads/${head.ref}`, commit: head.sha, isUntrusted: false } : undefined;
  }
  const ref = `refs/pull/${number}/head`;
  const commit = (await find(`git/${ref}`, refsReply))?.find((each) => each.ref === ref)?.object.sha;
  if (commit !== head.sha && tries < MAX_WAITS) {
    throw new TryLater(`${ref} is not at ${head.sha} yet`, Date.now() + 500 * 2 ** tries);
  }
  return commit === undefined ? undefined : { ref, commit, isUntrusted: true };
}

async function headOf(find: Find, ref: string, tries: number): Promise<Head | undefined> {
  const [, kind, ...parts] = ref.split("/");
  if (kind === "pull") return pullHead(find, parts[0] ?? "", tries);
  const name = encodePath(parts.join("/"));
  const commit =
    kind === "tags"
      ? (await find(`tags/${name}`, tagReply))?.commit.sha
      : (await find(`branches/${name}`, branchReply))?.commit.id;
  return commit === undefined ? undefined : { ref, commit, isUntrusted: false };
}

export async function resolve(api: Api, event: HeadEvent, signal: AbortSignal, tries: number): Promise<Resolution> {
  const found = await findRepository(api, event.repository, signal);
  const find: Find = (path, schema) => api.get(`${found.at}/${path}`, schema, signal).catch(undefinedIfMissing);
  const head = await headOf(find, event.ref, tries);
  if (!head) return { kind: "gone" };
  const source = { ...head, isPrivate: await isPrivate(api, event.repository, found, signal) };
  return { kind: "build", commit: head.commit, source };
}
