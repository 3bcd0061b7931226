import { setImmediate as yieldToEventLoop } from "node:timers/promises";

const YIELD_AFTER_MILLISECONDS = 10;

/** Calls `use` for each item, and regularly yields to the event loop so that a long pass blocks no other request. */
export async function forEachYielding<Item>(items: Iterable<Item>, use: (item: Item) => void): Promise<void> {
  let lastYield = performance.now();
  for (const item of items) {
    use(item);
    if (performance.now() - lastYield < YIELD_AFTER_MILLISECONDS) continue;
    await yieldToEventLoop();
    lastYield = performance.now();
  }
}
