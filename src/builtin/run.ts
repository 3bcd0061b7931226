import type { Handler } from "../intake/handler.js";
import { Refusal } from "../platform/errors/refusal.js";
import { timerDelay } from "../platform/process/timer.js";
import type { BuiltinHandler } from "./builtin.js";

/** Makes a built-in handler behave like a handler program: it has a timeout, and a refusal is its result. */
export function asHandler(handle: BuiltinHandler, timeoutSeconds?: number): Handler {
  return async (directory, { log, origin, signal: closing }) => {
    const stop = new AbortController();
    const abort = (why: string) => (): void => stop.abort(new Error(why));
    const onClosing = abort("the server is stopping");
    const delay = timerDelay(timeoutSeconds ?? 0);
    const timer = delay ? setTimeout(abort(`it did not finish in ${timeoutSeconds} seconds`), delay) : undefined;
    closing.addEventListener("abort", onClosing);
    if (closing.aborted) onClosing();
    try {
      return await handle(directory, { log, origin: origin?.(), signal: stop.signal });
    } catch (error) {
      // A stopped handler may report its cut-off work as a refusal, but the request is not at fault.
      stop.signal.throwIfAborted();
      if (error instanceof Refusal) return { status: error.status, message: error.message };
      throw error;
    } finally {
      clearTimeout(timer);
      closing.removeEventListener("abort", onClosing);
    }
  };
}
