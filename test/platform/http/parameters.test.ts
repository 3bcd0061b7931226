import fc from "fast-check";
import { expect, test } from "vitest";
import { parseUrlEncoded } from "../../../src/platform/http/parameters.js";

test("escapes are decoded as a browser decodes them", () => {
  const unit = fc.constantFrom("%", "%", "+", "2", "b", "F", "g", "0", "=", "&", "%C3%A9", "%2B", "%25");
  const property = (encoded) => {
    const parsed = [...parseUrlEncoded(encoded)].map(({ name, value }) => [name, value ?? ""]);
    expect(parsed).toEqual([...new URLSearchParams(encoded)]);
  };
  fc.assert(fc.property(fc.string({ unit, maxLength: 12 }), property), { seed: 20_303, numRuns: 1000 });
});
