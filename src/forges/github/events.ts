import { z } from "zod";
import { problemsOf } from "../../config/schema-problems.js";
import { Refusal } from "../../platform/errors/refusal.js";
import type { ForgeEvent, HeadEvent } from "../forge.js";
import { buildOfId, RERUN_NOTHING } from "./check-id.js";
import type { Repository, RepositoryData } from "./repository.js";

const PULL_REQUEST_ACTIONS = ["opened", "synchronize", "reopened", "closed"];

const commitId = z.string().regex(/^([0-9a-f]{40}|[0-9a-f]{64})$/, "expected a commit ID");
const name = z.string().regex(/^\P{Cc}{1,1024}$/u, "expected a name");
const checkSuite = z.object({ head_sha: commitId, head_branch: name.nullish() });
const app = z.object({ id: z.int() });

const ACTION = z.object({ action: z.string().optional(), changes: z.unknown().optional() });
const NEW_BASE = z.object({ base: z.object({}) });
const ORIGIN = z.object({
  installation: z.object({ id: z.int() }),
  repository: z.object({
    id: z.int(),
    node_id: name,
    name,
    owner: z.object({ login: name }),
    private: z.boolean(),
    clone_url: z.url(),
  }),
});
const PUSH = z.object({
  ref: name,
  after: commitId,
  deleted: z.boolean(),
  head_commit: z.object({ id: commitId }).nullish(),
  pusher: z.object({ name: z.string(), email: z.string().nullish() }),
});
const PULL_REQUEST = z.object({ pull_request: z.object({ number: z.int(), head: z.object({ sha: commitId }) }) });
const CHECK_SUITE = z.object({ check_suite: checkSuite.extend({ app }) });
const CHECK_RUN = z.object({
  check_run: z.object({ app, external_id: z.string().nullish(), check_suite: checkSuite }),
});

/** What the configuration and the webhook's URL say. */
export interface Recipient {
  readonly apiUrl: string;
  readonly appId: string;
  readonly warningsFail: boolean;
}

function read<Schema extends z.ZodType>(schema: Schema, payload: unknown): z.output<Schema> {
  const result = schema.safeParse(payload);
  if (!result.success) throw new Refusal(400, `invalid payload: ${problemsOf(result.error).join("; ")}`);
  return result.data;
}

function repositoryOf(payload: unknown, { apiUrl, appId, warningsFail }: Recipient): Repository {
  const { installation, repository } = read(ORIGIN, payload);
  // Tokens are sent to the clone URL, so it must be on the GitHub that gives them out.
  const { origin, pathname } = new URL(repository.clone_url);
  if (![origin, origin.replace("://", "://api.")].includes(new URL(apiUrl).origin)) {
    throw new Refusal(400, `the repository is on ${origin}, but ci-github-api-url is ${apiUrl}`);
  }
  const { id: number, node_id: id, name, owner, private: isPrivate } = repository;
  const data = { installationId: installation.id, number, owner: owner.login, name, isPrivate };
  return { id, account: appId, url: origin + pathname, warningsFail, data };
}

function pushEvent(payload: unknown, recipient: Recipient): HeadEvent<RepositoryData> | undefined {
  const { ref, after, deleted, head_commit, pusher } = read(PUSH, payload);
  if (!/^refs\/(heads|tags)\//.test(ref)) return undefined;
  // For an annotated tag, `after` is the tag's own ID.
  const commit = deleted ? undefined : (head_commit?.id ?? after);
  const sender = pusher.email ? { name: pusher.name, email: pusher.email } : undefined;
  return { kind: "head", repository: repositoryOf(payload, recipient), ref, commit, sender };
}

function pullRequestEvent(payload: unknown, recipient: Recipient, isClosed: boolean): HeadEvent<RepositoryData> {
  const { number, head } = read(PULL_REQUEST, payload).pull_request;
  const commit = isClosed ? undefined : head.sha;
  return { kind: "head", repository: repositoryOf(payload, recipient), ref: `refs/pull/${number}/head`, commit };
}

function rerunEvent(
  payload: unknown,
  recipient: Recipient,
  check: z.output<typeof CHECK_RUN>["check_run"],
): ForgeEvent<RepositoryData> | undefined {
  if (String(check.app.id) !== recipient.appId) {
    throw new Refusal(400, `the check belongs to App ${check.app.id}, but app-id is ${recipient.appId}`);
  }
  if (check.external_id === RERUN_NOTHING) return undefined;
  const repository = repositoryOf(payload, recipient);
  const { head_sha: commit, head_branch: branch } = check.check_suite;
  const otherwise = branch ? ({ kind: "head", repository, ref: `refs/heads/${branch}`, commit } as const) : undefined;
  return { kind: "rerun", repository, commit, build: buildOfId(check.external_id ?? ""), otherwise };
}

/** Turns a webhook's payload into the core's event. Most of GitHub's events and actions call for none. */
export function eventOf(type: string, payload: unknown, recipient: Recipient): ForgeEvent<RepositoryData> | undefined {
  const { action = "", changes } = read(ACTION, payload);
  if (type === "push") return pushEvent(payload, recipient);
  const hasNewBase = action === "edited" && NEW_BASE.safeParse(changes).success;
  if (type === "pull_request" && (hasNewBase || PULL_REQUEST_ACTIONS.includes(action))) {
    return pullRequestEvent(payload, recipient, action === "closed");
  }
  if (action !== "rerequested") return undefined;
  if (type === "check_run") return rerunEvent(payload, recipient, read(CHECK_RUN, payload).check_run);
  if (type !== "check_suite") return undefined;
  const { check_suite } = read(CHECK_SUITE, payload);
  return rerunEvent(payload, recipient, { app: check_suite.app, check_suite });
}
