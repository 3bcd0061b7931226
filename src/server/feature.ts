import type { Router } from "express";
import type { CleanOptions } from "../builds/expiry.js";
import type { Config } from "../config/config.js";
import type { Problem } from "../config/problem.js";
import type { WebFunction } from "../platform/http/exchange.js";
import type { Site } from "../site/site.js";
import type { ServerParts } from "./parts.js";

/** The requests that a started feature serves. A feature that needs cleanup registers it with `site.onClose`. */
export interface Feature {
  /** Handlers for `?NAME` at the root. Each must check the token that it needs. */
  readonly functions?: Readonly<Record<string, WebFunction>>;
  /** Pages for `?NAME` at the root. The server checks the `read` scope for them. */
  readonly views?: Readonly<Record<string, WebFunction>>;
  /** Routes for paths below the root and the tenant. The server checks the `read` scope for them. */
  readonly router?: Router;
  /** Routes that need no token, or that check it themselves. */
  readonly openRouter?: Router;
  /** Resolves when all work has ended, even that of clients who have disconnected. A stopping server waits for it. */
  idle?(): Promise<unknown>;
  /** Aborts the remaining work when the server cannot wait any longer. It is called before the site closes. */
  interrupt?(): Promise<unknown>;
}

/** The exports of `src/server/features/NAME.ts`. */
export interface FeatureModule {
  /** Finds the feature's configuration problems for `brep check` and `brep serve`. It must not change anything. */
  check?(config: Config): Problem[] | Promise<Problem[]>;
  /**
   * Finds the problems that take long to find, or that only another server can tell of. Only `brep check` calls it,
   * after the other checks.
   */
  probe?(config: Config): Promise<Problem[]>;
  start(parts: ServerParts): Feature | Promise<Feature>;
  /** The feature's cleanup tasks, keyed by the name that selects each in `brep clean`. */
  readonly cleaners?: Readonly<Record<string, (site: Site, options: CleanOptions) => Promise<void>>>;
}
