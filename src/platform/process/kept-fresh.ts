import { setTimeout as sleep } from "node:timers/promises";

/** Once a read has taken this long, callers get the previous value instead of waiting for it. */
const PATIENCE_MILLISECONDS = 200;
const LONGEST_REST_MILLISECONDS = 60_000;

/**
 * Returns a function that resolves to what `read` finds on disk. Callers share a read, and only the first read makes
 * them wait for long. With `restFactor`, a value is reused for that many times as long as it took to read. `read`
 * must not reject.
 */
export function keptFresh<T extends object>(
  read: (previous: T | undefined) => Promise<T>,
  restFactor = 0,
): () => Promise<T> {
  let value: T | undefined;
  let reading: Promise<T> | undefined;
  let restUntil = 0;

  async function refresh(): Promise<T> {
    const start = performance.now();
    try {
      value = await read(value);
      return value;
    } finally {
      const end = performance.now();
      restUntil = end + Math.min(restFactor * (end - start), LONGEST_REST_MILLISECONDS);
      reading = undefined;
    }
  }
  async function orPrevious(previous: T): Promise<T> {
    await sleep(PATIENCE_MILLISECONDS, undefined, { ref: false });
    return previous;
  }
  return async () => {
    if (!reading && value && performance.now() < restUntil) return value;
    reading ??= value ? Promise.race([refresh(), orPrevious(value)]) : refresh();
    return reading;
  };
}
