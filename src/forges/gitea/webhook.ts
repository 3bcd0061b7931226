import { createHmac } from "node:crypto";
import { z } from "zod";
import { Refusal } from "../../platform/errors/refusal.js";
import type { Delivery, HeadEvent, Webhook } from "../forge.js";
import type { Settings } from "../hosted/settings.js";
import {
  commitId,
  headerOf,
  IGNORED,
  isBranchOrTag,
  isSame,
  parsePayload,
  positiveId,
  repositoryOf,
  requireJsonPost,
  slashedName,
  unlessZero,
} from "../hosted/webhook.js";

const anyEvent = z.object({ repository: z.object({ id: positiveId, full_name: slashedName }) });

const pushEvent = anyEvent.extend({
  ref: slashedName,
  after: commitId,
  pusher: z.object({ login: z.string(), full_name: z.string().optional(), email: z.string() }).nullish(),
});

const deleteEvent = anyEvent.extend({ ref: slashedName, ref_type: z.enum(["branch", "tag"]) });

const pullEvent = anyEvent.extend({
  action: z.string(),
  number: positiveId,
  // The commit is empty if the pull request's branch is gone.
  pull_request: z.object({ head: z.object({ sha: commitId.optional().catch(undefined) }) }),
});

type Change = z.infer<typeof anyEvent> & Pick<HeadEvent, "ref" | "commit" | "sender">;

function changeOf(event: string | undefined, body: Buffer): Change | undefined {
  if (event === "push") {
    const { repository, ref, after, pusher } = parsePayload(body, pushEvent);
    const sender = pusher ? { name: pusher.full_name || pusher.login, email: pusher.email } : undefined;
    return isBranchOrTag(ref) ? { repository, ref, commit: unlessZero(after), sender } : undefined;
  }
  if (event === "delete") {
    const { repository, ref, ref_type } = parsePayload(body, deleteEvent);
    return { repository, ref: `refs/${ref_type === "tag" ? "tags" : "heads"}/${ref}` };
  }
  if (event === "pull_request") {
    const { repository, action, number, pull_request } = parsePayload(body, pullEvent);
    const change = { repository, ref: `refs/pull/${number}/head` };
    if (action === "closed") return change;
    if (["opened", "reopened", "synchronized"].includes(action)) return { ...change, commit: pull_request.head.sha };
  }
  return undefined;
}

export async function receive(settings: Settings, webhook: Webhook): Promise<Delivery<null>> {
  const header = (name: string) => headerOf(webhook, `x-forgejo-${name}`, `x-gitea-${name}`);
  requireJsonPost(webhook);
  const signature = header("signature");
  if (!signature) throw new Refusal(401, "the webhook is not signed; set its secret");
  const body = await webhook.body();
  if (!isSame(signature, createHmac("sha256", settings.webhookSecret).update(body).digest("hex"))) {
    throw new Refusal(401, "the webhook's secret is not the one in ci-gitea-webhook-secret-file");
  }

  const change = changeOf(header("event"), body);
  if (!change) return IGNORED;
  const repository = repositoryOf(settings, webhook, change.repository.id, change.repository.full_name);
  return { id: header("delivery"), events: [{ ...change, kind: "head", repository }] };
}
