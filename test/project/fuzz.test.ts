import { expect, test } from "vitest";
import { crashOf, mutations, PARSERS, repeated } from "../../bench/support/fuzz.mjs";
import { scratchDirectory } from "../support/scratch.js";

test.for(Object.keys(PARSERS))("the %s parser reads or refuses whatever it is given", (name) => {
  const { parse, samples } = PARSERS[name];
  const scratch = scratchDirectory();
  for (const sample of samples) expect(parse(sample, scratch)?.problems ?? []).toEqual([]);

  const crashes = mutations(samples, 7, 500).flatMap((input, index) => {
    // Some inputs are long, since deep nesting can exhaust the stack.
    const crash = crashOf(parse, repeated(input, index % 25 === 0 ? 5000 : 1), scratch);
    return crash ? `${JSON.stringify(input)}: ${crash}` : [];
  });

  expect(crashes).toEqual([]);
});
