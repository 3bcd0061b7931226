/**
 * Returns a function that runs `work`, and that lets concurrent callers share one run. A caller that arrives during a
 * run waits for the next one, because the running one may have missed a change that the caller has seen.
 */
export function sharedRun<T>(work: () => Promise<T>): () => Promise<T> {
  let running: Promise<unknown> = Promise.resolve();
  let next: Promise<T> | undefined;
  return () => {
    next ??= running.then(() => {
      next = undefined;
      const run = work();
      running = run.catch(() => undefined);
      return run;
    });
    return next;
  };
}
