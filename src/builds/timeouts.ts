import type { Config } from "../config/config.js";

const MINUTES_A_DAY = 24 * 60;
const SECONDS_A_DAY = MINUTES_A_DAY * 60;

/** One point in time for each `build-*-timeout` option. An event at or before that point has timed out. */
export interface Cutoffs {
  readonly result: number;
  readonly forced: number;
  /** `soft` and `hard` are `undefined` if that kind of rebuild is turned off. */
  readonly soft: number | undefined;
  readonly hard: number | undefined;
}

/** The rebuild timeout in seconds that applies at `now`. Within the daily `build-alt-*` window it is another one. */
function rebuildTimeout(config: Config, kind: "soft" | "hard", now: Date): number | undefined {
  const normal = config[`build-${kind}-rebuild-timeout`];
  if (normal === 0) return undefined;
  const start = config[`build-alt-${kind}-rebuild-start`];
  const stop = config[`build-alt-${kind}-rebuild-stop`];
  if (start === undefined || stop === undefined) return normal;

  const sinceStart = (minute: number): number => (minute - start + MINUTES_A_DAY) % MINUTES_A_DAY;
  if (sinceStart(now.getHours() * 60 + now.getMinutes()) >= sinceStart(stop)) return normal;
  // The default timeout rebuilds each package once within the window, on the day when it would normally be due.
  return config[`build-alt-${kind}-rebuild-timeout`] ?? sinceStart(stop) * 60 + Math.max(0, normal - SECONDS_A_DAY);
}

export function cutoffsAt(config: Config, now: number): Cutoffs {
  const before = (seconds: number): number => Math.max(0, now - seconds * 1000);
  const rebuild = (kind: "soft" | "hard"): number | undefined => {
    const timeout = rebuildTimeout(config, kind, new Date(now));
    return timeout === undefined ? undefined : before(timeout);
  };
  return {
    result: before(config["build-result-timeout"]),
    forced: before(config["build-forced-rebuild-timeout"]),
    soft: rebuild("soft"),
    hard: rebuild("hard"),
  };
}
