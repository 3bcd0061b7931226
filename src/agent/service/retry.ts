import { setTimeout as sleep } from "node:timers/promises";
import type { Log } from "../../platform/log/log.js";
import { RequestFailure } from "./client.js";

/** Waits, or returns early once `signal` aborts. */
export async function pause(seconds: number, signal: AbortSignal): Promise<void> {
  await sleep(seconds * 1000, undefined, { signal }).catch(() => undefined);
}

/** Delays that double up to a ceiling. Each is cut by a random part, so that agents do not fall into step. */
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

  /** In seconds. */
  delay(): number {
    const delay = Math.min(this.next, this.ceiling);
    this.next = delay * 2;
    return delay * (0.75 + Math.random() / 4);
  }
}

export interface Patience {
  /** For how long a request is repeated. */
  readonly seconds: number;
  readonly longestDelay: number;
  /** Ends the repeating. */
  readonly signal: AbortSignal;
}

/** Repeats a request for as long as its failure may pass. Throws the last failure. */
export async function withRetries(send: () => Promise<void>, patience: Patience, log: Log): Promise<void> {
  const deadline = Date.now() + patience.seconds * 1000;
  const backoff = new Backoff(1, patience.longestDelay);
  for (;;) {
    try {
      return await send();
    } catch (error) {
      const secondsLeft = (deadline - Date.now()) / 1000;
      if (!(error instanceof RequestFailure && error.isPassing) || patience.signal.aborted || secondsLeft <= 0)
        throw error;
      const delay = Math.min(Math.max(backoff.delay(), error.retryAfterSeconds), secondsLeft);
      log.warning(`${error.message}; trying again in ${Math.ceil(delay)} s`);
      await pause(delay, patience.signal);
    }
  }
}
