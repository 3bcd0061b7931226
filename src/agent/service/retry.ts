import { setTimeout as sleep } from "node:timers/promises";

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
