import { createRequire } from "node:module";
import type * as Prometheus from "prom-client";

// prom-client's index also loads OpenTelemetry and its default collectors, at eight times the cost of these files.
const load = (file: string): unknown => createRequire(import.meta.url)(`prom-client/lib/${file}.js`);

export const Counter = load("counter") as typeof Prometheus.Counter;
export const Gauge = load("gauge") as typeof Prometheus.Gauge;
export const Histogram = load("histogram") as typeof Prometheus.Histogram;
const Registry = load("registry") as typeof Prometheus.Registry;

/** What `/-/metrics` shows. Every name in it starts with `brep_`. */
export const openMetrics = (): Prometheus.Registry => new Registry();
