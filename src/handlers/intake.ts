import type { Scope } from "../config/options/limits.js";
import type { RequestCaller } from "../intake/handler.js";
import type { Inbox } from "../intake/inbox.js";
import type { Manifest } from "../manifest/manifest.js";
import { present } from "../manifest/manifest.js";
import { sendErrorPage } from "../pages/result-page.js";
import { hasBody } from "../platform/http/body.js";
import { type Exchange, originOf, refuseUnintended } from "../platform/http/exchange.js";
import { type FileReceiver, type Form, readForm } from "../platform/http/form.js";
import type { Parameter } from "../platform/http/parameters.js";
import { send, TEXT_TYPE } from "../platform/http/reply.js";
import type { RequestParts } from "./parts.js";

// This file holds the steps that `?submit`, `?ci` and `?upload` have in common.

/** Where the requests of one enabled kind are stored, and how large they may be. */
export interface Intake {
  readonly inbox: Inbox;
  readonly maxSize: number;
}

/** The query without its leading function name, such as `submit`. The name is absent if it is the root's view. */
export function queryAfter({ query }: Exchange, functionName: string): readonly Parameter[] {
  return query[0]?.name === functionName ? query.slice(1) : query;
}

export const isEmptyRequest = ({ request }: Exchange, query: readonly Parameter[]): boolean =>
  query.length === 0 && !hasBody(request);

/** Checks the method and the token before the body is read. Resolves to the `token-name` value for the manifest. */
export async function authorize(parts: RequestParts, exchange: Exchange, scope: Scope): Promise<Manifest> {
  refuseUnintended(exchange);
  return present({ "token-name": await parts.access.require(exchange, scope) });
}

export const callerOf = ({ config }: RequestParts, exchange: Exchange): RequestCaller => ({
  log: exchange.log,
  origin: () => originOf(exchange, config.host),
});

export function readParameters<Saved>(
  { config }: RequestParts,
  exchange: Exchange,
  query: readonly Parameter[],
  options: FileReceiver<Saved> & { readonly maxSize: number; readonly tooLarge: string },
): Promise<Form<Saved>> {
  const limits = { maxParameters: config["form-max-parameters"], maxTextSize: config["form-max-text-size"] };
  return readForm(exchange, query, { ...options, ...limits });
}

export const isSimulatedError = (outcome: string | undefined): boolean =>
  outcome === "internal-error-text" || outcome === "internal-error-html";

export async function sendSimulatedError(
  parts: RequestParts,
  exchange: Exchange,
  outcome: string | undefined,
  { inbox }: Intake,
): Promise<void> {
  const message = inbox.settings.kind.failed;
  if (outcome === "internal-error-text") return send(exchange, 500, TEXT_TYPE, `${message}\n`);
  await sendErrorPage(parts.pages, exchange, 500, message);
}
