import { once } from "node:events";
import { type Request, type Response, Router } from "express";
import { v4 as uuid } from "uuid";
import { Refusal } from "../../platform/errors/refusal.js";
import { exchangeOf } from "../../platform/http/exchange.js";
import { sendJson } from "../../platform/http/reply.js";
import type { RemoteJob } from "../queue/job.js";
import { apiOf, type BuildsContext, buildJson } from "./build-json.js";
import { logEvents } from "./log-events.js";
import { closeSignal, requestedJob } from "./lookup.js";
import { tenantOf } from "./tenants.js";
import { readUpload } from "./upload.js";

const PAGE_SIZE = 1000;
const HEARTBEAT_MILLISECONDS = 15_000;
const LAST_EVENT = "end";

function sendUnfinished(
  builds: BuildsContext,
  job: RemoteJob,
  status: number,
  request: Request,
  response: Response,
): void {
  const seconds = Math.min(builds.queue.position(job.id) ?? 1, 10);
  response.set({ Location: `/builds/${job.id}`, "Retry-After": String(seconds) });
  sendJson({ request, response }, status, buildJson(builds, job));
}

async function create(builds: BuildsContext, maxBytes: number, request: Request, response: Response): Promise<void> {
  const apis = builds.apis.filter((api) => api.reader);
  if (apis.length === 0) throw new Refusal(404, "queued builds and image builds are not configured on this server");
  const tenant = tenantOf(response);
  await using draft = await builds.queue.draft(uuid());
  const { directory, slot } = draft;
  const upload = await readUpload(exchangeOf(response), { directory, slot, maxBytes, flush: true });

  const api = apis.find(({ reader }) => reader?.recognizes(upload));
  if (!api?.reader) {
    throw new Refusal(
      400,
      `this server takes only ${apis.map(({ reader }) => reader?.requestDescription).join(", or ")}`,
    );
  }
  const accepted = await api.reader.accept(upload, draft, tenant);
  const { job } = await draft.submit(api, tenant, accepted).catch(async (error) => {
    await api.release?.(draft);
    throw error;
  });
  sendUnfinished(builds, job, 202, request, response);
}

async function list(builds: BuildsContext, request: Request, response: Response): Promise<void> {
  const { store } = builds.queue;
  const { before } = request.query;
  const page = await store.table.list(tenantOf(response), PAGE_SIZE, typeof before === "string" ? before : undefined);
  if (page.length === PAGE_SIZE) response.links({ next: `/builds?before=${page.at(-1)?.id}` });
  const shown = page.filter((job) => !store.hasExpired(job)).map((job) => buildJson(builds, job));
  sendJson({ request, response }, 200, shown);
}

async function inspect(builds: BuildsContext, request: Request, response: Response): Promise<void> {
  const job = await requestedJob(builds.queue, request, response);
  if (!job.outcome) return sendUnfinished(builds, job, 200, request, response);
  response.set("Location", `/results/${job.id}`);
  sendJson({ request, response }, 303, buildJson(builds, job));
}

async function cancelOrRemove(builds: BuildsContext, request: Request, response: Response): Promise<void> {
  const found = await requestedJob(builds.queue, request, response);
  const job = (await builds.queue.cancel(found.id)) ?? (await requestedJob(builds.queue, request, response));
  if (apiOf(builds, job)?.removable ?? true) await builds.queue.store.remove(job.id);
  else if (job.status !== "cancelled") throw new Refusal(409, `too late to cancel: the build is ${job.status}`);
  sendJson({ request, response }, 200, buildJson(builds, job));
}

async function streamLog(builds: BuildsContext, request: Request, response: Response): Promise<void> {
  const { id } = await requestedJob(builds.queue, request, response);
  const lastEvent = request.get("Last-Event-ID") || "0";
  // A browser's EventSource reconnects after the last event unless it gets a 204.
  if (lastEvent === LAST_EVENT) return void response.status(204).end();
  if (!/^\d{1,15}$/.test(lastEvent)) throw new Refusal(400, "Last-Event-ID is not the id of an event");

  const signal = closeSignal(response);
  response.writeHead(200, { "Content-Type": "text/event-stream; charset=utf-8", "X-Accel-Buffering": "no" });
  if (request.method === "HEAD") return void response.end();
  response.flushHeaders();
  const heartbeat = setInterval(() => response.writableNeedDrain || response.write(":\n\n"), HEARTBEAT_MILLISECONDS);
  try {
    const offset = Number(lastEvent);
    for await (const events of logEvents(builds.queue.follow(id, offset, signal), offset)) {
      if (!response.write(events)) await once(response, "drain", { signal });
    }
    // A job that will resume after a restart gets no `end` event, so that the client reconnects.
    const job = await builds.queue.store.find(tenantOf(response), id);
    const data = job?.outcome && JSON.stringify(buildJson(builds, job));
    response.end(data && `event: end\nid: ${LAST_EVENT}\ndata: ${data}\n\n`);
  } catch (error) {
    if (!signal.aborted) throw error;
  } finally {
    clearInterval(heartbeat);
  }
}

/** `/builds`, which every kind of build shares. */
export function buildsRoutes(builds: BuildsContext, maxUploadBytes: number): Router {
  return Router()
    .post("/builds", (request, response) => create(builds, maxUploadBytes, request, response))
    .get("/builds", (request, response) => list(builds, request, response))
    .get("/builds/:id", (request, response) => inspect(builds, request, response))
    .delete("/builds/:id", (request, response) => cancelOrRemove(builds, request, response))
    .get("/builds/:id/logs", (request, response) => streamLog(builds, request, response));
}
