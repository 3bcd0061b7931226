import type { Log } from "../platform/log/log.js";
import type { Result } from "./result.js";

export interface HandlerResult extends Result {
  /** Makes the server remove the request's directory, atomically, if the status is a success. */
  readonly remove?: boolean;
}

/** What a handler knows about the HTTP request or command that it works for. */
export interface RequestCaller {
  readonly log: Log;
  /** Returns the scheme and host to use for links in the reply. It is absent if no client is waiting for a reply. */
  readonly origin?: (() => string) | undefined;
}

interface HandlerRun extends RequestCaller {
  /** Aborts when the server is shutting down and cannot wait for the handler any longer. */
  readonly signal: AbortSignal;
  /** A handler that starts a process reports it here, so that recovery can kill it if the server crashes. */
  onStart(pid: number): void;
}

/**
 * Processes a request's directory and returns the result. If it throws, the client gets a neutral 500 and the error's
 * message goes only to the log.
 */
export type Handler = (directory: string, run: HandlerRun) => Promise<HandlerResult>;
