import { setImmediate as nextTurn, setTimeout as sleep } from "node:timers/promises";
import vm from "node:vm";
import { hasCode } from "../../fsops/system-error.js";
import { UserError } from "../../platform/errors/user-error.js";

const SLICE_MILLISECONDS = 100;
const REST_MILLISECONDS = 20;
/** A busy machine can make a quick match miss one slice, but not this many in a row. */
const MAX_FRUITLESS_SLICES = 10;

const callWork = new vm.Script("work()");
const workContext = vm.createContext();

/** Runs `work` for one slice at most. Only `vm` can interrupt a regular expression. */
function runSlice(work: () => void): void {
  workContext.work = work;
  try {
    callWork.runInContext(workContext, { timeout: SLICE_MILLISECONDS });
  } catch (error) {
    if (!hasCode(error, "ERR_SCRIPT_EXECUTION_TIMEOUT") && !/timed out/.test(String(error))) throw error;
  }
}

/**
 * Maps `items` with a function that matches a client's patterns, which can take hours. The work is cut into short
 * slices, between which other requests are served and `signal` is obeyed. An interrupted call is made again.
 */
export async function matchInSlices<Item, Result>(
  items: readonly Item[],
  match: (item: Item) => Result,
  signal: AbortSignal | undefined,
): Promise<Result[]> {
  const results: Result[] = [];
  for (let fruitless = 0; fruitless < MAX_FRUITLESS_SLICES; ) {
    signal?.throwIfAborted();
    const done = results.length;
    runSlice(() => {
      for (const item of items.slice(done)) results.push(match(item));
    });
    if (results.length === items.length) return nextTurn(results);
    fruitless = results.length > done ? 0 : fruitless + 1;
    await sleep(REST_MILLISECONDS);
  }
  throw new UserError("a pattern has too many wildcards to match in time");
}
