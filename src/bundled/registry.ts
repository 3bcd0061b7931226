import type { Config } from "../config/config.js";
import type { HandlerResult } from "../intake/handler.js";
import type { Log } from "../log/log.js";
import type { Site } from "../site/site.js";

export interface BundledContext {
  readonly site: Site;
  readonly log: Log;
  /** The scheme and host for links in the reply. Unset where no client waits for one. */
  readonly origin?: string | undefined;
  /** Aborts at the handler's timeout, or when the server can wait no longer. Nothing else can stop the handler. */
  readonly signal: AbortSignal;
}

/** The exports of `src/bundled/NAME.ts`. */
export interface BundledHandler {
  /** A thrown `Refusal` is a result too; any other error is an internal one. */
  handle(directory: string, args: readonly string[], context: BundledContext): Promise<HandlerResult>;
  /** What is wrong with these arguments and this configuration, for `brep check` and the server's start. */
  check?(args: readonly string[], config: Config): string[] | Promise<string[]>;
}

interface Entry {
  /** The request that it handles. */
  readonly takes: "submit" | "ci" | "upload";
  load(): Promise<BundledHandler>;
}

/** What `builtin:NAME` selects. */
export const BUNDLED = new Map<string, Entry>([
  ["bindist", { takes: "upload", load: () => import("./bindist.js") }],
  ["check", { takes: "submit", load: () => import("./check.js") }],
  ["git", { takes: "submit", load: () => import("./git.js") }],
  ["load", { takes: "ci", load: () => import("./load.js") }],
  ["publish", { takes: "submit", load: () => import("./publish.js") }],
]);
