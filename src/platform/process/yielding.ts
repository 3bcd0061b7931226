import { setImmediate as yieldToEventLoop } from "node:timers/promises";

const YIELD_AFTER_MILLISECONDS = 10;

let lastYield = 0;

const isYieldDue = (): boolean => performance.now() - lastYield >= YIELD_AFTER_MILLISECONDS;

/** Lets other requests run, unless they have just had a turn. Awaiting a settled promise does not let them. */
export async function yieldIfDue(): Promise<void> {
  if (!isYieldDue()) return;
  await yieldToEventLoop();
  lastYield = performance.now();
}

/** Like `forEach`, but lets other requests run during a long pass. */
export async function forEachYielding<Item>(items: Iterable<Item>, use: (item: Item) => void): Promise<void> {
  for (const item of items) {
    use(item);
    if (isYieldDue()) await yieldIfDue();
  }
}
