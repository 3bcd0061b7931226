import { access as canAccess, constants } from "node:fs/promises";
import { Router } from "express";
import { openAccess } from "../../auth/access.js";
import { messageOf } from "../../errors/inspect.js";
import { exchangeOf } from "../../http/exchange.js";
import { send, sendJson } from "../../http/reply.js";
import { inboxPlans } from "../../intake/plans.js";
import { Gauge, openMetrics } from "../../site/metrics.js";
import type { Site } from "../../site/site.js";
import type { Feature } from "../feature.js";

function registerProcessMetrics(site: Site): void {
  const gauge = (name: string, help: string, read: () => number | Promise<number>): unknown =>
    new Gauge({
      name,
      help,
      registers: [site.shared(openMetrics)],
      async collect() {
        this.set(await read());
      },
    });
  gauge("brep_mail_waiting", "Messages in the spool.", async () => (await site.mail().waiting()).length);
  gauge("brep_resident_memory_bytes", "The server's resident memory.", () => process.memoryUsage.rss());
  gauge("brep_start_time_seconds", "When the server started.", () => Math.round(performance.timeOrigin / 1000));
}

/** The names of the parts that do not work. */
async function failingParts(site: Site): Promise<string[]> {
  const probes = new Map<string, Promise<unknown>>(
    inboxPlans(site.config).map(({ kind, dataDirectory }) => [kind.name, canAccess(dataDirectory, constants.W_OK)]),
  );
  if (site.config["database-url"] !== undefined) {
    const ask = site.database().then((db) => db.selectNoFrom((eb) => eb.lit(1).as("one")).execute());
    probes.set("database", ask);
  }
  const failures = [...probes].map(([part, probe]) =>
    probe.then(
      () => [],
      (error) => {
        site.log.error(`health of ${part}: ${messageOf(error)}`);
        return [part];
      },
    ),
  );
  return (await Promise.all(failures)).flat();
}

export function start(site: Site): Feature {
  registerProcessMetrics(site);
  const openRouter = Router();

  openRouter.get("/-/health", async (_, response) => {
    const failing = await failingParts(site);
    response.setHeader("Cache-Control", "no-store");
    if (failing.length === 0) sendJson(exchangeOf(response), 200, { status: "ok" });
    else sendJson(exchangeOf(response), 503, { status: "failing", failing });
  });

  openRouter.get("/-/metrics", async (_, response) => {
    const exchange = exchangeOf(response);
    await site.shared(openAccess).require(exchange, "metrics");
    const registry = site.shared(openMetrics);
    send(exchange, 200, registry.contentType, await registry.metrics());
  });

  return { openRouter };
}
