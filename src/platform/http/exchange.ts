import type { Request, Response } from "express";
import { Refusal } from "../errors/refusal.js";
import type { Log } from "../log/log.js";
import type { Parameter } from "./parameters.js";

/** One request and its reply. Routers see `request.path` without the root and the tenant. */
export interface Exchange {
  readonly request: Request;
  readonly response: Response;
  /** A handler sets `log.reference` as soon as it knows the request's reference, so that later lines carry it. */
  readonly log: Log;
  /** The tenant that a path beginning with `/@TENANT/` names. It is empty for any other path. */
  readonly tenant: string;
  /** The root with the tenant, escaped for a URL and ending in a slash: `/`, `/pkg/`, `/pkg/@team/`. */
  readonly base: string;
  /** The query's parameters, in the order sent and with repeats. */
  readonly query: readonly Parameter[];
  /** The client's address, taken from `X-Forwarded-For` behind a trusted proxy. It is empty on a Unix socket. */
  readonly clientIp: string;
  /**
   * The format of an error reply. With `text` and `manifest`, a client can still ask for HTML or JSON in its `Accept`
   * header.
   */
  refusalFormat: "text" | "manifest" | "json";
}

/** Handles requests to the root whose first query parameter is the function's name, such as `/?submit`. */
export type WebFunction = (exchange: Exchange) => Promise<void>;

/** Gives a route the `Exchange` that `createBaseApp` made for its request. */
export const exchangeOf = (response: Response): Exchange => response.locals.exchange;

/** The scheme and host for absolute links. Unless a host is configured, they come from the request's headers. */
export function originOf({ request }: Exchange, configuredHost: string | undefined): string {
  if (configuredHost !== undefined) return configuredHost;
  const asked = `${request.protocol}://${request.host}`;
  if (request.host && URL.canParse(asked)) return new URL(asked).origin;
  throw new Refusal(400, "invalid Host header");
}

const LOOPBACK = /^(localhost|\[?::1\]?|(::ffff:)?127(\.\d+){3})$/;

/**
 * Whether a request came over loopback, and not through a proxy. Some proxies add no header, so on a site whose address
 * is not a loopback one, no request is known to be local.
 */
export function isFromThisMachine(exchange: Exchange, configuredHost: string | undefined): boolean {
  const { socket, headers } = exchange.request;
  const isForwarded = Object.keys(headers).some((name) => /^(x-forwarded-.*|forwarded|x-real-ip|via)$/.test(name));
  const { hostname } = new URL(originOf(exchange, configuredHost));
  return !isForwarded && LOOPBACK.test(hostname) && LOOPBACK.test(socket.remoteAddress ?? "");
}

/** Refuses HEAD requests, prefetches and cross-site requests, so that none of them changes anything by accident. */
export function refuseUnintended({ request, response }: Exchange): void {
  if (request.method !== "GET" && request.method !== "POST") {
    response.setHeader("Allow", "GET, POST");
    throw new Refusal(405, `method ${request.method} is not allowed; use POST or GET`);
  }
  if (request.headers["sec-fetch-site"] === "cross-site") throw new Refusal(403, "request from another site refused");
  if (request.headers["sec-purpose"]?.includes("prefetch")) throw new Refusal(403, "prefetch refused");
}
