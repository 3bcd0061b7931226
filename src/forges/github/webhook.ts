import { verify } from "@octokit/webhooks-methods";
import { Refusal } from "../../platform/errors/refusal.js";
import { lastValue } from "../../platform/http/parameters.js";
import type { Delivery, Webhook } from "../forge.js";
import { eventOf, type Recipient } from "./events.js";
import type { RepositoryData } from "./repository.js";
import type { Settings } from "./settings.js";

function header({ headers }: Webhook, name: string): string {
  const value = headers[name];
  if (!value) throw new Refusal(400, `missing ${name} header`);
  return String(value);
}

function parameter({ query }: Webhook, name: string): string {
  const value = lastValue(query, name);
  if (value === undefined) throw new Refusal(400, `missing '${name}' parameter`);
  return value;
}

async function verifiedBody(webhook: Webhook, secret: string): Promise<string> {
  const signature = header(webhook, "x-hub-signature-256").toLowerCase();
  const body = (await webhook.body()).toString();
  // Octokit compares the signatures in constant time.
  if (body !== "" && (await verify(secret, body, signature))) return body;
  throw new Refusal(400, "the signature does not match; the App and the server must have the same webhook secret");
}

function recipientOf(webhook: Webhook, { apiUrl, apps }: Settings): Recipient {
  const [appId, warning] = [parameter(webhook, "app-id"), parameter(webhook, "warning")];
  if (!apps.has(appId)) throw new Refusal(400, `no ci-github-app-id-private-key is set for App '${appId}'`);
  if (!/^(success|failure)$/.test(warning)) throw new Refusal(400, "'warning' must be 'success' or 'failure'");
  return { apiUrl, appId, warningsFail: warning === "failure" };
}

function parseJson(body: string): unknown {
  try {
    return JSON.parse(body);
  } catch {
    throw new Refusal(400, "the body is not JSON; the webhook's content type must be application/json");
  }
}

/** Handles the conclusion's "Force rebuild" link, for when GitHub offers no re-run because a check is unfinished. */
async function forceRebuild(webhook: Webhook): Promise<Delivery<RepositoryData>> {
  await webhook.authorizePerson();
  // Upstream's links leave a `+` unescaped, so it arrives as a space.
  const [id, commit] = [parameter(webhook, "repo-id").replaceAll(" ", "+"), parameter(webhook, "head-sha")];
  if (!lastValue(webhook.query, "reason")?.trim()) {
    throw new Refusal(400, "missing rebuild reason; write one after 'reason=' at the end of the address");
  }
  const repositories = /\p{Cc}/u.test(id + commit) ? [] : await webhook.findRuns(id, commit);
  if (repositories.length === 0) throw new Refusal(400, "this commit of this repository has no builds here");
  return {
    events: repositories.map((repository) => ({ kind: "rerun", repository, commit, isThrottled: true })),
    reply: "Rebuilding, unless the builds were started within the server's build-forced-rebuild-timeout.",
  };
}

/** Handles `?ci-github`. */
export async function receive(webhook: Webhook, settings: Settings): Promise<Delivery<RepositoryData>> {
  const action = lastValue(webhook.query, "ci-github");
  if (action === "rerequest") return forceRebuild(webhook);
  if (action !== undefined) throw new Refusal(400, "'ci-github' takes no value but 'rerequest'");

  const body = await verifiedBody(webhook, settings.secret);
  const recipient = recipientOf(webhook, settings);
  const event = eventOf(header(webhook, "x-github-event"), parseJson(body), recipient);
  // Two Apps that are told of one event can get it under the same name.
  const delivery = webhook.headers["x-github-delivery"];
  return { id: delivery && `${recipient.appId} ${delivery}`, events: event ? [event] : [] };
}
