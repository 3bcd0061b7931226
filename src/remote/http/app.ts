import express, { type ErrorRequestHandler, type Express, type RequestHandler } from "express";
import type { Registry } from "prom-client";
import { ArchiveError } from "../../archive/entry.js";
import { isOutOfSpace, messageOf } from "../../errors/inspect.js";
import { Refusal } from "../../errors/refusal.js";
import { send, sendJson } from "../../http/reply.js";
import type { Log } from "../../log/log.js";
import type { ServerConfig } from "../config/server.js";
import type { Builds } from "./build-json.js";
import { buildsRoutes } from "./builds-routes.js";
import { resultsRoutes } from "./results-routes.js";
import { identifyTenant, type Transport } from "./tenants.js";

const STALL_MILLISECONDS = 120_000;

const setDefaults: RequestHandler = (request, response, next) => {
  response.set({ "Cache-Control": "no-store", "X-Content-Type-Options": "nosniff" });
  // An upload must keep moving, but a build may be silent for as long as it likes.
  request.socket.setTimeout(request.method === "POST" ? STALL_MILLISECONDS : 0);
  request.once("end", () => response.writableEnded || request.socket.setTimeout(0));
  next();
};

/** Without tokens, any web page that someone on this network opens could otherwise post a form here. */
const refuseBrowserForms: RequestHandler = (request, _response, next) => {
  if (request.method === "POST" && request.headers.origin && !request.headers.authorization) {
    throw new Refusal(403, "a request from a web page needs a bearer token");
  }
  next();
};

function refusalFor(error: unknown): Refusal | undefined {
  if (error instanceof Refusal) return error;
  if (error instanceof ArchiveError)
    return new Refusal(error.kind === "too-large" ? 413 : 400, `source: ${error.message}`);
  // Express's own, for a bad escape in the path or a range that the file does not have.
  const status = error instanceof Error && "status" in error ? Number(error.status) : 500;
  return status < 500 ? new Refusal(status, messageOf(error)) : undefined;
}

function replyWithError(log: Log): ErrorRequestHandler {
  return (error, request, response, _next) => {
    const refusal = refusalFor(error);
    log[refusal ? "info" : "error"](`${request.method} ${request.path}: ${messageOf(error)}`);
    if (response.headersSent) return void response.destroy();
    const { status, message, details } =
      refusal ??
      (isOutOfSpace(error)
        ? new Refusal(507, "the server is out of disk space")
        : new Refusal(500, "internal error; the server's log has the cause"));
    if (status === 401) response.set("WWW-Authenticate", "Bearer");
    if (details.retryAfter) response.set("Retry-After", String(details.retryAfter));
    sendJson({ request, response }, status, { error: message });
  };
}

export interface AppParts extends Builds {
  readonly config: ServerConfig;
  readonly metrics: Registry;
  readonly log: Log;
}

export function createApp(parts: AppParts, transport: Transport): Express {
  const { config, faces, metrics, log } = parts;
  return express()
    .disable("x-powered-by")
    .use(setDefaults, ...faces.flatMap((face) => face.openRouter ?? []))
    .use(identifyTenant(config.service.http.auth, transport), refuseBrowserForms)
    .use(buildsRoutes(parts, config.build.max_upload_bytes), resultsRoutes(parts))
    .get("/metrics", async (request, response) => {
      send({ request, response }, 200, metrics.contentType, await metrics.metrics());
    })
    .use([
      ...faces.flatMap((face) => face.router ?? []),
      (request: express.Request) => {
        throw new Refusal(404, `there is no ${request.method} ${request.path}`);
      },
    ])
    .use(replyWithError(log));
}
