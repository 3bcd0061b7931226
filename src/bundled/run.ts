import { Refusal } from "../errors/refusal.js";
import type { Handler } from "../intake/handler.js";
import { timerDelay } from "../process/timer.js";
import type { Site } from "../site/site.js";
import type { BundledHandler } from "./registry.js";

/** Runs a bundled handler inside this process. */
export function bundledHandler(
  load: () => Promise<BundledHandler>,
  site: Site,
  args: readonly string[],
  timeoutSeconds: number | undefined,
): Handler {
  return async (directory, { log, origin, signal: closing }) => {
    const stop = new AbortController();
    const abort = (why: string) => (): void => stop.abort(new Error(why));
    const onClosing = abort("the server is stopping");
    const delay = timerDelay(timeoutSeconds ?? 0);
    const timer = delay ? setTimeout(abort(`it did not finish in ${timeoutSeconds} seconds`), delay) : undefined;
    closing.addEventListener("abort", onClosing);
    if (closing.aborted) onClosing();
    try {
      return await (await load()).handle(directory, args, { site, log, origin: origin?.(), signal: stop.signal });
    } catch (error) {
      // Being stopped is no fault of the request's, whatever the handler made of it.
      stop.signal.throwIfAborted();
      if (error instanceof Refusal) return { status: error.status, message: error.message };
      throw error;
    } finally {
      clearTimeout(timer);
      closing.removeEventListener("abort", onClosing);
    }
  };
}
