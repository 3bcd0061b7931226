import { timerDelay } from "../platform/process/timer.js";

/** Limits the total time of some pieces of work. The clock runs only while at least one of them does. */
export class TimeLimit {
  private running = 0;
  private startedAt = 0;
  private timer: NodeJS.Timeout | undefined;

  constructor(
    private secondsLeft: number,
    private readonly onExpiry: () => void,
  ) {}

  async count<T>(work: () => Promise<T>): Promise<T> {
    if (this.running++ === 0) {
      this.startedAt = performance.now();
      this.timer = setTimeout(this.onExpiry, timerDelay(Math.max(0, this.secondsLeft)));
    }
    try {
      return await work();
    } finally {
      if (--this.running === 0) {
        clearTimeout(this.timer);
        this.secondsLeft -= (performance.now() - this.startedAt) / 1000;
      }
    }
  }
}
