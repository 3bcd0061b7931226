import { setTimeout as sleep } from "node:timers/promises";
import type { Log } from "../../platform/log/log.js";
import { RequestFailure } from "./client.js";

/** Waits, or returns early once `signal` aborts. */
export async function pause(seconds: number, signal: AbortSignal): Promise<void> {
  await sleep(seconds * 1000, undefined, { signal }).catch(() => undefined);
}

/** Exponential backoff up to a ceiling. Each delay is randomly shortened, so that agents do not all retry at once. */
export class Backoff {
  private next: number;

  constructor(
    private readonly first: number,
    private readonly ceiling: number,
  ) {
    this.next = first;
  }

  reset(): void {
    this.next = this.first;
  }

  /** Returns the next delay, in seconds. */
  delay(): number {
    const delay = Math.min(this.next, this.ceiling);
    this.next = delay * 2;
    return delay * (0.75 + Math.random() / 4);
  }
}

export interface RetryPolicy {
  /** How long to keep retrying a request. */
  readonly seconds: number;
  readonly longestDelay: number;
  /** Aborting stops further retries. */
  readonly signal: AbortSignal;
}

/** Retries a request while its failure is transient and the policy allows. Throws the last failure. */
export async function withRetries<T>(send: () => Promise<T>, retryPolicy: RetryPolicy, log: Log): Promise<T> {
  const deadline = Date.now() + retryPolicy.seconds * 1000;
  const backoff = new Backoff(1, retryPolicy.longestDelay);
  for (;;) {
    try {
      return await send();
    } catch (error) {
      const secondsLeft = (deadline - Date.now()) / 1000;
      if (!(error instanceof RequestFailure && error.isTransient) || retryPolicy.signal.aborted || secondsLeft <= 0)
        throw error;
      const delay = Math.min(Math.max(backoff.delay(), error.retryAfterSeconds), secondsLeft);
      log.warning(`${error.message}; trying again in ${Math.ceil(delay)} s`);
      await pause(delay, retryPolicy.signal);
    }
  }
}
