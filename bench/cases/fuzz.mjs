// Repeats a piece of a valid input, and compares the processor time per byte at two sizes, the larger 8 times the
// smaller. Quadratic work would give a ratio of 8.
import { crashOf, mutations, PARSERS, repeated } from "../support/fuzz.mjs";

const SEED = 1;
const SMALL_BYTES = 8000;
const TARGET = 4;
/** Below this, the clock's steps and the garbage collector decide the ratio. */
const MEASURABLE_MILLISECONDS = 30;

function milliseconds(work) {
  const start = process.cpuUsage();
  work();
  const { user, system } = process.cpuUsage(start);
  return (user + system) / 1000;
}

/** A high ratio is measured up to three times, since a garbage collection can cause one. */
function growthOf(run, small, large) {
  let growth = Number.POSITIVE_INFINITY;
  for (let round = 0; round < 3 && growth > TARGET / 2; round++) {
    const time = milliseconds(() => run(large));
    growth = Math.min(growth, time < MEASURABLE_MILLISECONDS ? 1 : time / (8 * milliseconds(() => run(small))));
  }
  return growth;
}

export default async function ({ scratch, quick }) {
  return Object.entries(PARSERS).map(([name, { parse, samples }]) => {
    const inputs = mutations(samples, SEED, quick ? 100 : 1000).filter(([, middle]) => middle !== "");
    let [crashes, ratio] = [0, 1];
    for (const input of inputs) {
      const [before, middle, after] = input;
      const times = Math.ceil(SMALL_BYTES / middle.length);
      let crash;
      const run = (text) => {
        crash = crashOf(parse, text, scratch) ?? crash;
      };
      const growth = growthOf(run, repeated(input, times), repeated(input, 8 * times));
      if (crash || growth > TARGET) {
        const shown = JSON.stringify([before.slice(-30), middle, after.slice(0, 20)]);
        console.error(`${name}: ${shown}: ${crash ?? `growth ${growth.toFixed(1)}`}`);
      }
      if (crash) crashes++;
      ratio = Math.max(ratio, growth);
    }
    const [work, met] = [`${name}, ${inputs.length} inputs`, crashes === 0 && ratio <= TARGET];
    return { work, ours: crashes, unit: "crashes", ratio, target: `0; ≤ ${TARGET} ×`, met };
  });
}
