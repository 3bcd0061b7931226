import { setImmediate as nextTurn } from "node:timers/promises";

const TURN_MILLISECONDS = 10;

/** A pass over a large catalog, during which other requests get their turns. */
export async function forEachInTurns<Item>(items: Iterable<Item>, use: (item: Item) => void): Promise<void> {
  let turnStart = performance.now();
  for (const item of items) {
    use(item);
    if (performance.now() - turnStart < TURN_MILLISECONDS) continue;
    await nextTurn();
    turnStart = performance.now();
  }
}
