import type { RequestHandler, Response } from "express";
import { Counter, Gauge, Histogram, type Registry } from "prom-client";
import type { Connection } from "./body.js";
import { send } from "./reply.js";

/** Gives the `function` label of a finished request. It must come from a small fixed set, never from the URL. */
export type RequestLabel = (response: Response) => string | undefined;

export function countRequests(registry: Registry, label: RequestLabel): RequestHandler {
  const registers = [registry];
  const requests = new Counter({
    name: "brep_requests_total",
    help: "Requests, by function and status.",
    labelNames: ["function", "status"],
    registers,
  });
  const durations = new Histogram({
    name: "brep_request_duration_seconds",
    help: "The time from a request's head to the end of its reply.",
    labelNames: ["function"],
    buckets: [0.01, 0.05, 0.25, 1, 5, 30, 300],
    registers,
  });
  return (_, response, next) => {
    const start = performance.now();
    response.on("close", () => {
      const name = label(response) ?? "other";
      requests.inc({ function: name, status: response.headersSent ? response.statusCode : "aborted" });
      durations.observe({ function: name }, (performance.now() - start) / 1000);
    });
    next();
  };
}

/** Adds a gauge whose value is read each time the metrics are requested. */
export function addGauge(registry: Registry, name: string, help: string, read: () => number | Promise<number>): void {
  new Gauge({
    name,
    help,
    registers: [registry],
    async collect() {
      this.set(await read());
    },
  });
}

export async function sendMetrics(connection: Connection, registry: Registry): Promise<void> {
  send(connection, 200, registry.contentType, await registry.metrics());
}
