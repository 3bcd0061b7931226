import { request } from "../../platform/net/request.js";
import { type HeadEvent, type Resolution, TryLater } from "../forge.js";
import { ifMissing, TIMEOUT_SECONDS } from "./api.js";
import type { RepositoryClient } from "./app.js";
import type { Repository, RepositoryData } from "./repository.js";

/** GitHub's API can lag behind its webhooks, so an answer that contradicts an event is doubted this many times. */
const LAG_TRIES = 2;
/** With pauses that grow by a second, this waits for about eight minutes. */
const MERGE_TRIES = 30;

interface Question {
  readonly client: RepositoryClient;
  readonly event: HeadEvent<RepositoryData>;
  readonly tries: number;
  readonly signal: AbortSignal;
}

function waitUpTo(maxTries: number, { tries }: Question, why: string): void {
  if (tries < maxTries) throw new TryLater(why, Date.now() + 1000 * (tries + 1));
}

function waitIfLagging(question: Question, commit: string | undefined): void {
  const { ref, commit: expected } = question.event;
  if (commit !== expected) waitUpTo(LAG_TRIES, question, `GitHub does not show ${ref} where its webhook did`);
}

/** An Enterprise Server in private mode wants a login even for the repositories that it calls public. */
async function needsLogin({ url, data }: Repository, signal: AbortSignal): Promise<boolean> {
  if (data.isPrivate || new URL(url).host === "github.com") return data.isPrivate;
  const options = { headers: { "git-protocol": "version=2" }, timeoutSeconds: TIMEOUT_SECONDS, signal };
  using response = await request(new URL(`${url}/info/refs?service=git-upload-pack`), options);
  const { status, via } = response;
  if (status === 429 || status >= 500) throw new Error(`${url} answered with status ${status}${via}`);
  return status !== 200;
}

/** Builds `commit`, or else the test merge of a fork's pull request. */
async function build(
  { event, signal }: Question,
  commit: string,
  merge?: { commit: string; base: string },
): Promise<Resolution> {
  const isPrivate = await needsLogin(event.repository, signal);
  const ref = merge ? event.ref.replace(/head$/, "merge") : event.ref;
  return { kind: "build", commit, source: { ref, commit, ...merge, isPrivate, isUntrusted: Boolean(merge) } };
}

async function resolveReference(question: Question): Promise<Resolution> {
  const { api, at } = question.client;
  const ref = question.event.ref.replace("refs/", "");
  let object = (await api("GET /repos/{owner}/{repo}/git/ref/{ref}", { ...at, ref }).catch(ifMissing))?.data.object;
  while (object?.type === "tag") {
    object = (await api("GET /repos/{owner}/{repo}/git/tags/{tag_sha}", { ...at, tag_sha: object.sha })).data.object;
  }
  waitIfLagging(question, object?.sha);
  return object?.type === "commit" ? build(question, object.sha) : { kind: "gone" };
}

/** Just after a push, GitHub can still name the test merge of the commit before it. */
async function isMergeOf({ api, at }: RepositoryClient, merge: string, head: string): Promise<boolean> {
  const parameters = { ...at, commit_sha: merge };
  const reply = await api("GET /repos/{owner}/{repo}/git/commits/{commit_sha}", parameters).catch(ifMissing);
  return reply?.data.parents.some(({ sha }) => sha === head) ?? false;
}

async function resolvePullRequest(question: Question, pull_number: number): Promise<Resolution> {
  const { api, at } = question.client;
  // This call also makes GitHub start on the test merge.
  const reply = await api("GET /repos/{owner}/{repo}/pulls/{pull_number}", { ...at, pull_number }).catch(ifMissing);
  const pull = reply?.data.state === "open" ? reply.data : undefined;
  waitIfLagging(question, pull?.head.sha);
  if (!pull) return { kind: "gone" };

  const { sha: commit, repo: headRepository } = pull.head;
  // A deleted fork has no `repo`.
  const isFork = headRepository?.id !== pull.base.repo.id;
  // The commit of a local pull request gets its verdict from the push to its branch.
  const refuse = (reason: string): Resolution => (isFork ? { kind: "refuse", commit, reason } : { kind: "gone" });
  // GitHub says `behind` only if the base's protection rule requires branches to be up to date.
  if (pull.mergeable_state === "behind") return refuse("The branch is behind its base. Update it to start the builds.");
  if (pull.mergeable === false) return refuse("The branch conflicts with its base, so there is no merge to build.");

  if (pull.mergeable && !isFork) return build(question, commit);
  const merge = pull.mergeable ? pull.merge_commit_sha : null;
  if (merge && (await isMergeOf(question.client, merge, commit)))
    return build(question, commit, { commit: merge, base: pull.base.ref });
  waitUpTo(MERGE_TRIES, question, `GitHub has not made the test merge of pull request ${pull_number} yet`);
  return refuse("GitHub did not make a test merge commit to build. Re-run this check to ask again.");
}

/** Asks GitHub where a branch, tag or pull request is now, and decides what to build for it. */
export function resolveHead(question: Question): Promise<Resolution> {
  const number = /^refs\/pull\/(\d+)\/head$/.exec(question.event.ref)?.[1];
  return number ? resolvePullRequest(question, Number(number)) : resolveReference(question);
}
