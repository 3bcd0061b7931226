import type { Request, Response } from "express";
import { Refusal } from "../errors/refusal.js";
import type { Log } from "../log/log.js";
import type { Parameter } from "./parameters.js";

/** One request and its reply. Routers see `request.path` without the root and the tenant. */
export interface Exchange {
  readonly request: Request;
  readonly response: Response;
  /** Set its `reference` as soon as the request has one: every later line carries it. */
  readonly log: Log;
  /** From `/@TENANT/`; empty for the main repository. */
  readonly tenant: string;
  /** The root with the tenant, escaped for a URL and ending in a slash: `/`, `/pkg/`, `/pkg/@team/`. */
  readonly base: string;
  /** In order and with repeats. The first one names the function, if any does. */
  readonly query: readonly Parameter[];
  /** Through trusted proxies, and with IPv4 in its usual form. */
  readonly clientIp: string;
  /**
   * How a refusal is written for a client that prefers neither HTML nor JSON: a line of text, a result manifest, or
   * JSON all the same.
   */
  refusalFormat: "text" | "manifest" | "json";
}

/** Answers `?NAME` at the root. */
export type WebFunction = (exchange: Exchange) => Promise<void>;

/** The exchange of a request that a router got. */
export const exchangeOf = (response: Response): Exchange => response.locals.exchange;

/** The scheme and host for absolute links: the `host` option, else what the client asked for. */
export function originOf({ request }: Exchange, configuredHost: string | undefined): string {
  if (configuredHost !== undefined) return configuredHost;
  const asked = `${request.protocol}://${request.host}`;
  if (request.host && URL.canParse(asked)) return new URL(asked).origin;
  throw new Refusal(400, "invalid Host header");
}

/** Guards a request that changes something from HEAD, from prefetching, and from a page on another site. */
export function refuseUnintended({ request, response }: Exchange): void {
  if (request.method !== "GET" && request.method !== "POST") {
    response.setHeader("Allow", "GET, POST");
    throw new Refusal(405, `method ${request.method} is not allowed; use POST or GET`);
  }
  if (request.headers["sec-fetch-site"] === "cross-site") throw new Refusal(403, "request from another site refused");
  if (request.headers["sec-purpose"]?.includes("prefetch")) throw new Refusal(403, "prefetch refused");
}
