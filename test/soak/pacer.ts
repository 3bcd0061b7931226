import { setTimeout as sleep } from "node:timers/promises";

/**
 * Lets only a few requests through for each kill, so that the time goes into kills, and aims each kill at a request
 * that is under way.
 */
export class Pacer {
  permits = Number.POSITIVE_INFINITY;
  readonly waiting = [];
  /** How long each kind of request took last time, in milliseconds. */
  readonly durations = new Map();
  readonly underWay = [0, 0];
  onRequest = undefined;

  constructor(readonly random) {}

  /** Sends a request of that kind to the server with that index, once it is its turn. */
  async pace(kind, index, send) {
    while (this.permits < 1) await new Promise((resolve) => this.waiting.push(resolve));
    this.permits--;
    this.onRequest?.(kind, index);
    const start = performance.now();
    this.underWay[index]++;
    const reply = await send().finally(() => this.underWay[index]--);
    // A request that waited for a lock would make the next kills late.
    if (reply.status > 0) this.durations.set(kind, Math.min(performance.now() - start, 1000));
    return reply;
  }

  allow(permits) {
    this.permits = permits;
    for (const resolve of this.waiting.splice(0)) resolve();
  }

  /** Lets `count` requests through. Resolves to the index of a server, at a random moment of one of them. */
  async aim(count, signal) {
    while (!signal.aborted) {
      const next = new Promise((resolve) => {
        this.onRequest = (kind, index) => resolve({ kind, index });
      });
      this.allow(count);
      const { kind, index } = await Promise.race([next, sleep(1000, {})]);
      if (kind === undefined) continue;
      await sleep(this.random() * (this.durations.get(kind) ?? 0));
      if (this.underWay[index] > 0) return index;
      count = 1;
    }
    return 0;
  }
}
