import type { AgentCaller } from "../builds/controller.js";
import { ManifestError } from "../manifest/manifest.js";
import { Refusal } from "../platform/errors/refusal.js";
import { type Exchange, originOf } from "../platform/http/exchange.js";
import { readForm } from "../platform/http/form.js";
import type { Parameter } from "../platform/http/parameters.js";
import type { RequestParts } from "./parts.js";

// This file holds what `?build-task`, `?build-result`, `?build-force` and `?ci-cancel` have in common.

export const TOO_LARGE = "payload too large";
const MAX_FORM_SIZE = 8192;

export function agentCallerOf({ config }: RequestParts, exchange: Exchange): AgentCaller {
  return { site: originOf(exchange, config.host) + config.root, tenant: exchange.tenant, log: exchange.log };
}

/** Refuses unknown parameters, because a misspelled filter would otherwise be silently ignored. */
export function refuseUnknown(parameters: readonly Parameter[], known: readonly string[]): void {
  const unknown = parameters.find(({ name }) => !known.includes(name));
  if (unknown) throw new Refusal(400, `unknown parameter '${unknown.name}'`);
}

/** Runs `parse`, and turns a `ManifestError` into a refusal that names `what` was being parsed. */
export async function parseOrRefuse<Message>(what: string, parse: () => Message | Promise<Message>): Promise<Message> {
  try {
    return await parse();
  } catch (error) {
    throw error instanceof ManifestError ? new Refusal(400, error.in(what)) : error;
  }
}

/** Reads the parameters of the URL and of a small form body, and refuses any that is not in `known`. */
export async function readSmallForm(exchange: Exchange, known: readonly string[]): Promise<readonly Parameter[]> {
  const { parameters } = await readForm(exchange, exchange.query, {
    maxSize: MAX_FORM_SIZE,
    tooLarge: TOO_LARGE,
    maxParameters: 100,
    maxTextSize: MAX_FORM_SIZE,
    fileParameter: "",
    saveFile: () => Promise.reject(new Refusal(400, "no file is expected")),
  });
  refuseUnknown(parameters, known);
  return parameters;
}
