import { createHash } from "node:crypto";
import type { IncomingMessage, RequestListener } from "node:http";
import type { RequestHandler, Response } from "express";
import { Refusal } from "../../platform/errors/refusal.js";
import type { ServerConfig } from "../config/server.js";

/** The requests that arrived on the Unix socket. */
const localRequests = new WeakSet<IncomingMessage>();

/** Wraps the handler of the Unix socket, whose clients need no token because its file permissions admit them. */
export function trustingClients(handler: RequestListener): RequestListener {
  return (request, response) => {
    localRequests.add(request);
    handler(request, response);
  };
}

/** Tokens are looked up by digest, so that the time a comparison takes reveals nothing about a token. */
const digest = (token: string): string => createHash("sha256").update(token).digest("hex");

export const bearerTokenOf = ({ headers }: IncomingMessage): string | undefined =>
  /^bearer +(\S+)$/i.exec(headers.authorization ?? "")?.[1];

/** Finds each request's tenant, or refuses the request. A token that no named tenant lists is a tenant of its own. */
export function identifyTenant(auth: ServerConfig["service"]["http"]["auth"]): RequestHandler {
  const tenants = new Map(auth.tokens.map((token) => [digest(token), `token-${digest(token).slice(0, 16)}`]));
  for (const [name, tokens] of Object.entries(auth.tenants)) {
    for (const token of tokens) tenants.set(digest(token), name);
  }

  function tenantFor(request: IncomingMessage): string {
    const token = bearerTokenOf(request);
    const tenant = token === undefined ? undefined : tenants.get(digest(token));
    if (tenant !== undefined) return tenant;
    if (localRequests.has(request)) return "local";
    // If a mistyped token counted as anonymous, every anonymous client could see that user's builds.
    if (token !== undefined && tenants.size > 0) throw new Refusal(401, "unauthorized: the token is not known");
    if (auth.required) throw new Refusal(401, "unauthorized: a bearer token is required");
    return "anonymous";
  }

  return (request, response, next) => {
    response.locals.tenant = tenantFor(request);
    next();
  };
}

export function tenantOf(response: Response): string {
  const { tenant } = response.locals;
  if (typeof tenant !== "string") throw new Error("this route comes before the check of tokens");
  return tenant;
}
