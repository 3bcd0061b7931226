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

export type RebuildKind = "soft" | "hard";

/** The daily `build-alt-*` window, if there is one, with the rebuild timeout in seconds that applies within it. */
function windowOf(config: Config, kind: RebuildKind): { timeout: number; includes(time: Date): boolean } | undefined {
  const start = config[`build-alt-${kind}-rebuild-start`];
  const stop = config[`build-alt-${kind}-rebuild-stop`];
  if (start === undefined || stop === undefined) return undefined;

  const sinceStart = (minute: number): number => (minute - start + MINUTES_A_DAY) % MINUTES_A_DAY;
  // The default timeout rebuilds each package once within the window, on the day when it would normally be due.
  const once = sinceStart(stop) * 60 + Math.max(0, config[`build-${kind}-rebuild-timeout`] - SECONDS_A_DAY);
  return {
    timeout: config[`build-alt-${kind}-rebuild-timeout`] ?? once,
    includes: (time) => sinceStart(time.getHours() * 60 + time.getMinutes()) < sinceStart(stop),
  };
}

/** The rebuild timeout in seconds that applies at `now`. */
function rebuildTimeout(config: Config, kind: RebuildKind, now: Date): number | undefined {
  const normal = config[`build-${kind}-rebuild-timeout`];
  if (normal === 0) return undefined;
  const window = windowOf(config, kind);
  return window?.includes(now) ? window.timeout : normal;
}

/** The seconds within which a working site has a new result, at any time of day. It is 0 if such rebuilds are off. */
export function allowedDelay(config: Config, kind: RebuildKind): number {
  const normal = config[`build-${kind}-rebuild-timeout`];
  return normal === 0 ? 0 : Math.max(normal, windowOf(config, kind)?.timeout ?? 0) + config["build-result-timeout"];
}

export function cutoffsAt(config: Config, now: number): Cutoffs {
  const before = (seconds: number): number => Math.max(0, now - seconds * 1000);
  const rebuild = (kind: RebuildKind): number | undefined => {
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
