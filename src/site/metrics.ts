import { Registry } from "prom-client";

/** The registry that `/-/metrics` shows. Every name in it starts with `brep_`. */
export const openMetrics = (): Registry => new Registry();
