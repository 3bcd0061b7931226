import { once } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import type { Express } from "express";
import { messageOf } from "../platform/errors/message.js";
import { UserError } from "../platform/errors/user-error.js";
import { Listener } from "../platform/http/listener.js";
import type { Log } from "../platform/log/log.js";
import { openBrepDatabase } from "../site/database.js";
import { findGroupId } from "./accounts.js";
import { openCommandApi } from "./apis/commands/api.js";
import { openImageApi } from "./apis/images/api.js";
import type { JobApi, JobApiContext } from "./apis/job-api.js";
import { openQueuedApi } from "./apis/queued/api.js";
import type { ServerConfig } from "./config/server.js";
import { type AppParts, createApp, IDLE_SECONDS } from "./http/app.js";
import { trustingClients } from "./http/tenants.js";
import { JobQueue } from "./queue/job-queue.js";
import { JobStore } from "./queue/job-store.js";
import { queueMetrics } from "./queue/metrics.js";
import { lockState } from "./state-lock.js";

type Service = ServerConfig["service"];

/** How long clients get to read their last events and finish their downloads when the server stops. */
const LAST_REPLY_MILLISECONDS = 5000;

/** Deletes old jobs every `seconds` and whenever `request` is called. Two passes never run at the same time. */
function startCollecting(store: JobStore, seconds: number, log: Log): AsyncDisposable & { request(): void } {
  let passes = Promise.resolve();
  const request = (): void => {
    passes = passes
      .then(() => store.collect())
      .catch((error) => log.error(`unable to expire builds: ${messageOf(error)}`));
  };
  const timer = setInterval(request, seconds * 1000);
  return {
    request,
    [Symbol.asyncDispose]: () => {
      clearInterval(timer);
      return passes;
    },
  };
}

async function closeListener(listener: Listener, queueStopped: Promise<void>): Promise<void> {
  const drained = listener.drain();
  await queueStopped;
  await Promise.race([drained, sleep(LAST_REPLY_MILLISECONDS, undefined, { ref: false })]);
  listener.close();
}

async function listenOnSocket(app: Express, { path, mode, group }: Service["socket"]): Promise<Listener> {
  const gid = group === undefined ? undefined : await findGroupId(group, "service.socket.group");
  return Listener.onSocket(trustingClients(app), { path, mode, gid, idleSeconds: IDLE_SECONDS });
}

function listenOnPort(app: Express, { listen_addr, tls }: Service["http"]): Promise<Listener> {
  const { cert_path = "", key_path = "", ca_path } = tls;
  return Listener.onPort(app, {
    ...listen_addr,
    optionName: "listen_addr under [service.http]",
    tls: tls.enabled ? { certificates: ca_path ? [cert_path, ca_path] : [cert_path], key: key_path } : undefined,
    idleSeconds: IDLE_SECONDS,
  });
}

async function listenUntil(stop: AbortSignal, parts: AppParts): Promise<void> {
  const { config, queue, log } = parts;
  const { socket, http } = config.service;
  const app = createApp(parts);
  const listeners: Listener[] = [];
  try {
    if (socket.enabled) listeners.push(await listenOnSocket(app, socket));
    if (http.enabled) listeners.push(await listenOnPort(app, http));
    if (http.enabled && !http.auth.required)
      log.warning("whoever reaches the TCP port can run builds: no token is required");
    queue.open();
    log.info(`listening on ${listeners.map(({ url }) => url).join(" and ")}`);
    if (!stop.aborted) await once(stop, "abort");
  } finally {
    const queueStopped = queue.stop();
    await Promise.all([queueStopped, ...listeners.map((listener) => closeListener(listener, queueStopped))]);
  }
}

/** Opens the APIs that the configuration turns on. `POST /builds` offers a request to them in this order. */
async function openApis(context: JobApiContext): Promise<JobApi[]> {
  const apis = [await openCommandApi(context)];
  if ("queued" in context.config.sections) apis.push(await openQueuedApi(context));
  if ("images" in context.config.sections) apis.push(await openImageApi(context));
  return apis;
}

/** Serves remote builds until `stop` aborts. */
export async function serveRemoteBuilds(config: ServerConfig, log: Log, stop: AbortSignal): Promise<void> {
  if (config.logging) log.warning(`${config.file}: [logging] is ignored; the log goes to standard error`);
  if (!config.sandbox.enabled) log.warning("builds run without a sandbox, so nothing keeps one tenant from another");
  await using lock = await lockState(config.queue.state_dir);
  const database = await openBrepDatabase({ stateDirectory: config.queue.state_dir });
  await using _database = { [Symbol.asyncDispose]: () => database.destroy() };

  const store = new JobStore(database, config.build.workspace_root, config.artifacts);
  await using collector = startCollecting(store, config.artifacts.gc_interval_sec, log);
  const metrics = queueMetrics(() => queue);
  const queue: JobQueue = new JobQueue(
    store,
    {
      maxConcurrent: config.queue.max_concurrent,
      maxWaiting: config.queue.max_waiting,
      maxUploads: config.build.max_concurrent_uploads,
      maxTotalUploadBytes: config.build.max_total_upload_bytes,
      maxLogBytes: config.build.max_log_bytes,
      onFinished(job) {
        metrics.recordFinished(job);
        collector.request();
      },
    },
    log,
  );

  const apis = await openApis({ config, queue, log });
  await queue.recover(apis);
  collector.request();
  await listenUntil(AbortSignal.any([stop, lock.lost]), { config, queue, apis, metrics: metrics.registry, log });
  if (lock.lost.aborted) throw new UserError(`another server has taken over ${config.queue.state_dir}`);
}
