import { access, constants } from "node:fs/promises";
import type { ErrorRequestHandler, Express, RequestHandler } from "express";
import type { Registry } from "prom-client";
import { ArchiveError } from "../../platform/archive/entry.js";
import { messageOf } from "../../platform/errors/message.js";
import { Refusal } from "../../platform/errors/refusal.js";
import { createBaseApp } from "../../platform/http/app.js";
import { answerErrors, clientErrorStatus } from "../../platform/http/errors.js";
import { type Exchange, exchangeOf } from "../../platform/http/exchange.js";
import { sendHealth } from "../../platform/http/health.js";
import { sendMetrics } from "../../platform/http/metrics.js";
import { limitRate } from "../../platform/http/rate-limit.js";
import { sendJson } from "../../platform/http/reply.js";
import type { Log } from "../../platform/log/log.js";
import type { ServerConfig } from "../config/server.js";
import type { BuildsContext } from "./build-json.js";
import { buildsRoutes } from "./builds-routes.js";
import { resultsRoutes } from "./results-routes.js";
import { bearerTokenOf, identifyTenant } from "./tenants.js";

export const IDLE_SECONDS = 120;

const setDefaults: RequestHandler = (request, response, next) => {
  response.set("Cache-Control", "no-store");
  // The idle time-out applies only to uploads, since a client may pause while it reads a build's output.
  request.socket.setTimeout(request.method === "POST" ? IDLE_SECONDS * 1000 : 0);
  request.once("end", () => response.writableEnded || request.socket.setTimeout(0));
  next();
};

/**
 * On a server that needs no token, any web page that a colleague opens could start a build by posting a form. A browser
 * adds Basic and Negotiate credentials to such a request by itself, but never a bearer token.
 */
const refuseBrowserForms: RequestHandler = (request, _response, next) => {
  if (request.method === "POST" && request.headers.origin && bearerTokenOf(request) === undefined) {
    throw new Refusal(403, "a request from a web page needs a bearer token");
  }
  next();
};

/** Lets the client read why its archive, path or range was not accepted. */
const explainClientErrors: ErrorRequestHandler = (error, _request, _response, next) => {
  if (error instanceof ArchiveError)
    throw new Refusal(error.kind === "too-large" ? 413 : 400, `source: ${error.message}`);
  const status = error instanceof Refusal ? undefined : clientErrorStatus(error);
  next(status ? new Refusal(status, messageOf(error)) : error);
};

function sendRefusal(exchange: Exchange, { status, message }: Refusal): void {
  exchange.log.info(`refused: ${message}`);
  if (status === 401) exchange.response.set("WWW-Authenticate", "Bearer");
  sendJson(exchange, status, { error: message });
}

function healthProbes({ build, artifacts, queue }: ServerConfig): Map<string, Promise<unknown>> {
  const directories = { workspaces: build.workspace_root, artifacts: artifacts.storage_root, state: queue.state_dir };
  return new Map(Object.entries(directories).map(([name, directory]) => [name, access(directory, constants.W_OK)]));
}

export interface AppParts extends BuildsContext {
  readonly config: ServerConfig;
  readonly metrics: Registry;
  readonly log: Log;
}

/** The routes of the remote build server, for both its Unix socket and its TCP port. */
export function createApp(parts: AppParts): Express {
  const { config, apis, metrics, log } = parts;
  const { auth, rate_limit, trusted_proxies } = config.service.http;
  const app = createBaseApp({
    log,
    metrics,
    metricsLabel: ({ req }) => req.route?.path,
    trustedProxies: trusted_proxies,
    // A build's parameters, which include its environment and secrets, may be sent in the query.
    logsQuery: false,
  });
  app.use(setDefaults, limitRate(rate_limit));
  app.get("/-/health", (_, response) => sendHealth(exchangeOf(response), healthProbes(config)));
  for (const { openRouter } of apis) if (openRouter) app.use(openRouter);

  app.use(identifyTenant(auth), refuseBrowserForms);
  app.use(buildsRoutes(parts, config.build.max_upload_bytes), resultsRoutes(parts));
  app.get("/metrics", (_, response) => sendMetrics(exchangeOf(response), metrics));
  for (const { router } of apis) if (router) app.use(router);

  app.use(({ method, path }, _response, next) => next(new Refusal(404, `there is no ${method} ${path}`)));
  return app.use(explainClientErrors, answerErrors(sendRefusal));
}
