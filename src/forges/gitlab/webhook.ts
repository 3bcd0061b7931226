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

const anyEvent = z.object({ project: z.object({ id: positiveId, path_with_namespace: slashedName }) });

const pushEvent = anyEvent.extend({
  ref: slashedName,
  after: commitId,
  /** For an annotated tag this is the commit, while `after` is the tag's own object. */
  checkout_sha: commitId.nullish(),
  user_name: z.string().nullish(),
  user_email: z.string().nullish(),
});

const mergeRequestEvent = anyEvent.extend({
  object_attributes: z.object({
    iid: positiveId,
    action: z.string().nullish(),
    /** Only an update that changed the code has this. */
    oldrev: z.string().nullish(),
    last_commit: z.object({ id: commitId }).nullish(),
  }),
});

type Change = z.infer<typeof anyEvent> & Pick<HeadEvent, "ref" | "commit" | "sender">;

function changeOf(event: string | undefined, body: Buffer): Change | undefined {
  if (event === "Push Hook" || event === "Tag Push Hook") {
    const { project, ref, after, checkout_sha, user_name: name, user_email: email } = parsePayload(body, pushEvent);
    // GitLab leaves the address out, or writes `[REDACTED]`, unless the user has made it public.
    const sender = name && email?.includes("@") ? { name, email } : undefined;
    return isBranchOrTag(ref) ? { project, ref, commit: unlessZero(checkout_sha ?? after), sender } : undefined;
  }
  if (event === "Merge Request Hook") {
    const { project, object_attributes } = parsePayload(body, mergeRequestEvent);
    const { iid, action, oldrev, last_commit } = object_attributes;
    const change = { project, ref: `refs/merge-requests/${iid}/head` };
    if (action === "close" || action === "merge") return change;
    if (action === "open" || action === "reopen" || oldrev) return { ...change, commit: last_commit?.id };
  }
  return undefined;
}

export async function receive(settings: Settings, webhook: Webhook): Promise<Delivery<null>> {
  requireJsonPost(webhook);
  if (!isSame(headerOf(webhook, "x-gitlab-token") ?? "", settings.webhookSecret)) {
    throw new Refusal(401, "the webhook's secret token is not the one in ci-gitlab-webhook-secret-file");
  }

  const change = changeOf(headerOf(webhook, "x-gitlab-event"), await webhook.body());
  if (!change) return IGNORED;
  const { project, ...head } = change;
  const repository = repositoryOf(settings, webhook, project.id, project.path_with_namespace);
  return { id: headerOf(webhook, "idempotency-key"), events: [{ ...head, kind: "head", repository }] };
}
