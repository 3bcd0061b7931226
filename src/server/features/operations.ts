import { access as canAccess, constants } from "node:fs/promises";
import { Router } from "express";
import type { Registry } from "prom-client";
import { inboxPlans } from "../../intake/plans.js";
import { exchangeOf } from "../../platform/http/exchange.js";
import { sendHealth } from "../../platform/http/health.js";
import { addGauge, sendMetrics } from "../../platform/http/metrics.js";
import type { Site } from "../../site/site.js";
import type { Feature } from "../feature.js";
import type { ServerParts } from "../parts.js";

function registerProcessMetrics(site: Site, registry: Registry): void {
  addGauge(registry, "brep_mail_waiting", "Messages in the spool.", async () => (await site.mail.waiting()).length);
  addGauge(registry, "brep_resident_memory_bytes", "The server's resident memory.", () => process.memoryUsage.rss());
  addGauge(registry, "brep_start_time_seconds", "When the server started.", () =>
    Math.round(performance.timeOrigin / 1000),
  );
}

function healthProbes(site: Site): Map<string, Promise<unknown>> {
  const probes = new Map<string, Promise<unknown>>(
    inboxPlans(site.config).map(({ kind, dataDirectory }) => [kind.name, canAccess(dataDirectory, constants.W_OK)]),
  );
  if (site.config["database-url"] !== undefined) {
    const ask = site.database().then((db) => db.selectNoFrom((eb) => eb.lit(1).as("one")).execute());
    probes.set("database", ask);
  }
  return probes;
}

export function start({ site, access, metrics }: ServerParts): Feature {
  registerProcessMetrics(site, metrics);
  const openRouter = Router();

  openRouter.get("/-/health", (_, response) => sendHealth(exchangeOf(response), healthProbes(site)));

  openRouter.get("/-/metrics", async (_, response) => {
    const exchange = exchangeOf(response);
    await access.require(exchange, "metrics");
    await sendMetrics(exchange, metrics);
  });

  return { openRouter };
}
