import { setTimeout as sleep } from "node:timers/promises";
import { sql } from "kysely";
import { Gauge, type Registry } from "prom-client";
import type { Config } from "../../config/config.js";
import { messageOf } from "../../platform/errors/message.js";
import type { Log } from "../../platform/log/log.js";
import type { Builds } from "../builds.js";
import { allowedDelay } from "../timeouts.js";
import { monitoredToolchains, queryExpected } from "./expected.js";

/** A count is reused for this many times as long as it took, so scraping costs at most a twentieth of one core. */
const REUSE_FACTOR = 20;
const MIN_REUSE_MILLISECONDS = 2000;
/** A scrape waits no longer than this for a new count. It then gets the last one. */
const PATIENCE_MILLISECONDS = 1000;

const NONE = { soft: 0, hard: 0, missing: 0, waiting: 0, waiting_since: null as number | null };
type Counts = typeof NONE;
type LineCounts = Counts & { readonly labels: Record<"toolchain" | "target_config" | "target", string> };

/** Counts for every toolchain and buildtab line, so that a series reads 0 instead of vanishing. */
async function countLines(builds: Builds, config: Config): Promise<LineCounts[]> {
  const allowed = { soft: allowedDelay(config, "soft"), hard: allowedDelay(config, "hard") };
  const found = await queryExpected(
    builds,
    { toolchains: monitoredToolchains(config), allowed },
    (expected) => sql<Counts & { target: string; target_config: string }>`
      select target, target_config, sum(is_soft) as soft, sum(is_hard) as hard, sum(is_missing) as missing,
        sum(is_waiting) as waiting, min(case when is_waiting = 1 then since end) as waiting_since
      from (${expected}) as expected group by target, target_config`,
  );
  return [...found].flatMap(([toolchain, rows]) =>
    builds.buildtab.configs.map(({ target, name }) => ({
      ...(rows.find((row) => row.target === target && row.target_config === name) ?? NONE),
      labels: { toolchain, target_config: name, target },
    })),
  );
}

/** Shares one count among all scrapes. After a failure there are no counts, since old ones would look healthy. */
function sharedCounts(count: () => Promise<LineCounts[]>, log: Log): () => Promise<LineCounts[]> {
  let last: LineCounts[] = [];
  let reuseUntil = 0;
  let ready: Promise<unknown> | undefined;
  async function countAgain(): Promise<void> {
    const start = performance.now();
    reuseUntil = Number.POSITIVE_INFINITY;
    last = await count().catch((error) => {
      log.error(`unable to count late builds: ${messageOf(error)}`);
      return [];
    });
    reuseUntil = performance.now() + Math.max(MIN_REUSE_MILLISECONDS, (performance.now() - start) * REUSE_FACTOR);
  }
  return async () => {
    if (performance.now() >= reuseUntil) {
      ready = Promise.race([countAgain(), sleep(PATIENCE_MILLISECONDS, undefined, { ref: false })]);
    }
    await ready;
    return last;
  };
}

export function registerDelayMetrics(registry: Registry, builds: Builds, config: Config, log: Log): void {
  const counts = sharedCounts(() => countLines(builds, config), log);
  function addLineGauge(name: string, help: string, read: (line: Counts) => number): void {
    new Gauge({
      name: `brep_builds_${name}`,
      help,
      labelNames: ["toolchain", "target_config", "target"],
      registers: [registry],
      async collect() {
        const lines = await counts();
        this.reset();
        for (const line of lines) this.set(line.labels, read(line));
      },
    });
  }
  addLineGauge("soft_delayed", "Builds whose first result or soft rebuild is late.", (line) => line.soft);
  addLineGauge("hard_delayed", "Builds whose first result or hard rebuild is late.", (line) => line.hard);
  addLineGauge("missing", "Builds of requests that were archived before they had a result.", (line) => line.missing);
  addLineGauge("waiting", "Builds that have no result yet.", (line) => line.waiting);
  addLineGauge("longest_wait_seconds", "How long the oldest of those has waited.", ({ waiting_since: since }) =>
    since === null ? 0 : Math.round((Date.now() - since) / 1000),
  );
}
