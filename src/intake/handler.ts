import type { Log } from "../log/log.js";
import type { Result } from "./result.js";

export interface HandlerResult extends Result {
  /** Asks for the request directory to be removed after a success, in one step. */
  readonly remove?: boolean;
}

/** Who asked. */
export interface RequestCaller {
  readonly log: Log;
  /** The scheme and host for links in the reply. Unset where no client waits for one. */
  readonly origin?: (() => string) | undefined;
}

interface HandlerRun extends RequestCaller {
  /** Aborts when the server can wait no longer. */
  readonly signal: AbortSignal;
  /** Reports a process that would outlive a killed server. */
  onStart(pid: number): void;
}

/** Turns a request directory into a result. Throwing is an internal error, whose message only the log shows. */
export type Handler = (directory: string, run: HandlerRun) => Promise<HandlerResult>;
