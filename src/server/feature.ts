import type { Router } from "express";
import type { CleanOptions } from "../builds/expiry.js";
import type { Config } from "../config/config.js";
import type { Problem } from "../config/problem.js";
import type { WebFunction } from "../platform/http/exchange.js";
import type { Site } from "../site/site.js";
import type { ServerParts } from "./parts.js";

/** What a started feature serves. To stop, it registers with `site.onClose`. */
export interface Feature {
  /** `?NAME` at the root. Each checks its own token. */
  readonly functions?: Readonly<Record<string, WebFunction>>;
  /** The same for pages, which the server guards with the `read` scope. */
  readonly views?: Readonly<Record<string, WebFunction>>;
  /** Paths below the root and the tenant, guarded with the `read` scope. */
  readonly router?: Router;
  /** Paths that need no token, or check their own. */
  readonly openRouter?: Router;
  /** Resolves when work that outlived its client has ended. A stopping server waits for that too. */
  idle?(): Promise<unknown>;
  /** Ends such work, when the server can wait no longer. The site's parts are still open. */
  interrupt?(): Promise<unknown>;
}

/** The exports of `src/server/features/NAME.ts`. */
export interface FeatureModule {
  /** For `brep check` and before the start. Changes nothing. */
  check?(config: Config): Problem[] | Promise<Problem[]>;
  start(parts: ServerParts): Feature | Promise<Feature>;
  /** For `brep clean`, by the name that selects each. */
  readonly cleaners?: Readonly<Record<string, (site: Site, options: CleanOptions) => Promise<void>>>;
}
