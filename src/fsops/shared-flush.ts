import { flushPath } from "./durable.js";

/**
 * Returns a function that flushes `directory`, and that lets concurrent callers share one fsync. A caller that arrives
 * during a flush waits for the next one, because the running flush may have missed its change.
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
