import type { Builds } from "../builds/builds.js";
import type { Config } from "../config/config.js";
import type { Forges } from "../forges/forges.js";
import type { HandlerResult } from "../intake/handler.js";
import type { Log } from "../platform/log/log.js";
import type { Mirror } from "../repository/mirror/mirror.js";
import type { Repository } from "../repository/repository.js";
import type { Site } from "../site/site.js";

/** The parts of the site that a built-in handler gets when it is created. */
export interface BuiltinParts {
  readonly site: Site;
  /** The repository is `undefined` on a site that has none. */
  readonly repository: Repository | undefined;
  mirrors(): Promise<readonly Mirror[]>;
  /** Resolves to `undefined` on a site that builds nothing. */
  builds(): Promise<Builds | undefined>;
  /** Resolves to `undefined` on a site that has no forge. */
  forges(): Promise<Forges | undefined>;
}

/** What a built-in handler gets with each request. */
interface BuiltinRun {
  readonly log: Log;
  /** The scheme and host for links in the reply. It is unset when no client is waiting, as in a retry. */
  readonly origin?: string | undefined;
  /** Aborts at the handler's timeout, or when the server stops. The handler must obey it, as it cannot be killed. */
  readonly signal: AbortSignal;
}

/** Handles one request directory. A thrown `Refusal` becomes the result; any other error is an internal one. */
export type BuiltinHandler = (directory: string, run: BuiltinRun) => Promise<HandlerResult>;

/** The exports of a built-in handler's module. */
export interface Builtin {
  /** Lists what is wrong with these arguments and this configuration, for `brep check` and the server's start. */
  check(args: readonly string[], config: Config): string[] | Promise<string[]>;
  create(args: readonly string[], parts: BuiltinParts): BuiltinHandler;
}
