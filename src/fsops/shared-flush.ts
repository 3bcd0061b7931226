import { flushPath } from "./durable.js";

/**
 * Returns a function that flushes `directory`. Callers that arrive while a flush runs share the next one,
 * which begins after their change and so covers it.
 */
export function sharedFlush(directory: string): () => Promise<void> {
  let running: Promise<unknown> = Promise.resolve();
  let next: Promise<void> | undefined;
  return () => {
    next ??= running.then(() => {
      next = undefined;
      const flush = flushPath(directory);
      running = flush.catch(() => undefined);
      return flush;
    });
    return next;
  };
}
