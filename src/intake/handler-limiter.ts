import pLimit, { type LimitFunction } from "p-limit";
import { Refusal } from "../platform/errors/refusal.js";

const RETRY_AFTER_SECONDS = 10;

/** Limits how many handlers run at once. Further requests wait in a bounded queue, and get 503 when it is full. */
export class HandlerLimiter {
  private readonly limit: LimitFunction;

  constructor(
    private readonly maxRunning: number,
    private readonly maxWaiting: number,
  ) {
    this.limit = pLimit(maxRunning);
  }

  get running(): number {
    return this.limit.activeCount;
  }

  get waiting(): number {
    return this.limit.pendingCount;
  }

  async run<T>(reference: string, work: () => Promise<T>): Promise<T> {
    if (this.running + this.waiting >= this.maxRunning + this.maxWaiting) {
      throw new Refusal(503, "service is busy; try again later", { reference, retryAfter: RETRY_AFTER_SECONDS });
    }
    return this.limit(work);
  }
}
