import { Registry } from "prom-client";

/** What `/-/metrics` shows. Every name in it starts with `brep_`. */
export const openMetrics = (): Registry => new Registry();
