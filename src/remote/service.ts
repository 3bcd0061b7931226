import { once } from "node:events";
import { messageOf } from "../errors/inspect.js";
import type { Log } from "../log/log.js";
import { openBrepDatabase } from "../site/database.js";
import type { ServerConfig } from "./config/server.js";
import type { Face, FaceContext } from "./face.js";
import { loadFaces } from "./faces.js";
import { type AppParts, createApp } from "./http/app.js";
import { type Listener, listenOnSocket, listenOnTcp } from "./http/listeners.js";
import { JobQueue } from "./queue/job-queue.js";
import { JobStore } from "./queue/job-store.js";
import { queueMetrics } from "./queue/metrics.js";
import { lockState } from "./state-lock.js";

/** How long clients get to read their last events and finish their downloads when the server stops. */
const FAREWELL_MILLISECONDS = 5000;

/** Keeps the stored jobs within their age and size, on a timer and on request, one pass at a time. */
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

async function closeListener({ server }: Listener, queueStopped: Promise<void>): Promise<void> {
  const closed = new Promise((resolve) => server.close(resolve));
  await queueStopped;
  const idle = setInterval(() => server.closeIdleConnections(), 20);
  const late = setTimeout(() => server.closeAllConnections(), FAREWELL_MILLISECONDS);
  await closed;
  clearInterval(idle);
  clearTimeout(late);
}

async function listenUntil(stop: AbortSignal, parts: AppParts): Promise<void> {
  const { config, queue, log } = parts;
  const { socket, http } = config.service;
  const listeners: Listener[] = [];
  try {
    if (socket.enabled) listeners.push(await listenOnSocket(socket, createApp(parts, "socket")));
    if (http.enabled) listeners.push(await listenOnTcp(http, createApp(parts, "tcp")));
    if (http.enabled && !http.auth.required)
      log.warning("whoever reaches the TCP port can run builds: no token is required");
    queue.open();
    log.info(`listening on ${listeners.map(({ endpoint }) => endpoint).join(" and ")}`);
    if (!stop.aborted) await once(stop, "abort");
  } finally {
    const queueStopped = queue.stop();
    await Promise.all([queueStopped, ...listeners.map((listener) => closeListener(listener, queueStopped))]);
  }
}

async function withFaces(context: FaceContext, use: (faces: readonly Face[]) => Promise<void>): Promise<void> {
  const faces: Face[] = [];
  try {
    for (const { openFace } of await loadFaces(context.config)) faces.push(await openFace(context));
    await use(faces);
  } finally {
    for (const face of faces) await face.close?.();
  }
}

/** Serves remote builds until `stop` aborts. */
export async function serveRemoteBuilds(config: ServerConfig, log: Log, stop: AbortSignal): Promise<void> {
  if (config.logging) log.warning(`${config.file}: [logging] is ignored; the log goes to standard error`);
  if (!config.sandbox.enabled) log.warning("builds run without a sandbox, so nothing keeps one tenant from another");
  await using _lock = await lockState(config.queue.state_dir);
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
      maxLogBytes: config.build.max_log_bytes,
      onFinished(job) {
        metrics.recordFinished(job);
        collector.request();
      },
    },
    log,
  );

  await withFaces({ config, database, queue, log }, async (faces) => {
    await queue.recover(faces);
    collector.request();
    await listenUntil(stop, { config, queue, faces, metrics: metrics.registry, log });
  });
}
