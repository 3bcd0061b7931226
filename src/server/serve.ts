import { setTimeout as sleep } from "node:timers/promises";
import type { ListenAddress } from "../config/value-types.js";
import { messageOf } from "../platform/errors/message.js";
import { Listener } from "../platform/http/listener.js";
import { timerDelay } from "../platform/process/timer.js";
import type { Site } from "../site/site.js";
import { createApp } from "./app.js";
import type { Feature } from "./feature.js";
import { featuresOf } from "./features.js";
import { createServerParts } from "./parts.js";
import { tlsFilesOf } from "./tls.js";

/** When the shutdown timeout ends, handlers are stopped, and their clients get this long to receive the error. */
const LAST_REPLY_SECONDS = 2;

const nextStopSignal = (): Promise<string> =>
  new Promise((resolve) => void process.on("SIGTERM", resolve).on("SIGINT", resolve));

const within = (seconds: number, work: Promise<unknown>): Promise<boolean> =>
  Promise.race([work.then(() => true), sleep(timerDelay(seconds), false, { ref: false })]);

/** Serves until SIGTERM or SIGINT, then lets running requests finish. A second signal cuts the wait short. */
export async function serve(site: Site, address: ListenAddress): Promise<void> {
  const { config, log } = site;
  site.readsInThread = true;
  const stopSignal = nextStopSignal();
  // Tokens and uploads open the database at their first request. By then an upgrade may have replaced its code.
  const usesDatabase = config["require-token"].length > 0 || config["upload-data"].size > 0 || config["database-url"];
  if (usesDatabase) await import("../site/database.js");
  const parts = createServerParts(site);
  const features: Feature[] = [];
  for (const feature of await featuresOf(config)) features.push(await feature.start(parts));
  const listener = await Listener.onPort(createApp(parts, features), {
    ...address,
    optionName: "--listen or the listen option",
    tls: tlsFilesOf(config),
    idleSeconds: config["client-idle-timeout"],
  });
  site.mail.start();
  if (config["tls-certificate"] !== undefined) {
    process.on("SIGHUP", () => {
      try {
        listener.reloadTls();
        log.info("read the TLS certificate again");
      } catch (error) {
        log.error(`keeping the old TLS certificate: ${messageOf(error)}`);
      }
    });
  }
  log.info(`listening on ${listener.url}${config.root}`);

  log.info(`stopping on ${await stopSignal}`);
  const drained = listener.drain();
  // Connections are drained first, because a request that is still arriving has yet to start its handler.
  const finished = drained.then(() => Promise.all(features.map((feature) => feature.idle?.())));
  await within(config["shutdown-timeout"], Promise.race([finished, nextStopSignal()]));
  await Promise.all(features.map((feature) => feature.interrupt?.()));
  if (!(await within(LAST_REPLY_SECONDS, drained))) log.warning("cutting the requests that still run");
  listener.close();
}
