import { once } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import type { BuildDatabase } from "../tables.js";

const LOOK_MILLISECONDS = 100;

/**
 * Tells waiting agents when jobs have been queued. It looks in the database, since any server of the site may have
 * queued them. However many agents wait, they share one query at a time, and there is none while no agent waits.
 */
export class QueueWatch {
  private nextLook: Promise<string> | undefined;

  constructor(private readonly database: BuildDatabase) {}

  /** A value that changes whenever jobs are queued: the position of the newest. */
  async mark(): Promise<string> {
    const lanes = this.database.selectFrom("build_lanes");
    const newest = await lanes.select(({ fn }) => fn.max("last_position").as("position")).executeTakeFirst();
    return String(newest?.position ?? 0);
  }

  /** Resolves to the mark once it differs from `known`, `seconds` have passed, or `signal` has aborted. */
  async waitForChange(known: string, seconds: number, signal: AbortSignal): Promise<string> {
    const deadline = performance.now() + seconds * 1000;
    // After the signal, the server may close its database, and a look that then fails is no error.
    const aborted = once(signal, "abort").then(() => known);
    let mark = known;
    while (mark === known && !signal.aborted && performance.now() < deadline) {
      this.nextLook ??= this.lookSoon();
      mark = await Promise.race([this.nextLook, aborted]);
    }
    return mark;
  }

  private async lookSoon(): Promise<string> {
    try {
      await sleep(LOOK_MILLISECONDS);
      return await this.mark();
    } finally {
      this.nextLook = undefined;
    }
  }
}
