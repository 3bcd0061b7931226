import { Counter, Histogram, Registry } from "prom-client";
import { addGauge } from "../../platform/http/metrics.js";
import type { RemoteJob } from "./job.js";

export interface QueueMetrics {
  readonly registry: Registry;
  recordFinished(job: RemoteJob): void;
}

/** The metrics have the names that Hypeman uses, so that dashboards for it work. `runtime` is the kind of build. */
export function queueMetrics(counts: () => { waitingCount: number; runningCount: number }): QueueMetrics {
  const registry = new Registry();
  const registers = [registry];
  const labelNames = ["status", "runtime"];
  const total = new Counter({ name: "hypeman_builds_total", help: "Finished builds", labelNames, registers });
  const duration = new Histogram({
    name: "hypeman_build_duration_seconds",
    help: "Time from the start of a build to its end",
    buckets: [1, 5, 15, 30, 60, 120, 300, 600, 1800],
    labelNames,
    registers,
  });
  addGauge(registry, "hypeman_build_queue_length", "Builds that wait", () => counts().waitingCount);
  addGauge(registry, "hypeman_builds_active", "Builds that run", () => counts().runningCount);
  return {
    registry,
    recordFinished({ status, kind, startedAt, finishedAt }) {
      total.inc({ status, runtime: kind });
      if (startedAt && finishedAt) duration.observe({ status, runtime: kind }, (finishedAt - startedAt) / 1000);
    },
  };
}
