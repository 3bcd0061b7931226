import fc from "fast-check";
import { expect, test } from "vitest";
import { parseManifestList } from "../../src/manifest/parse.js";
import { streamManifestList } from "../../src/manifest/stream.js";
import { toGraphic } from "../../src/manifest/text.js";
import { joined } from "../support/results.js";

const SYNTAX = ["\n", "\n", "\\", "\\", "\\\n", "\r", " ", "\t", ":", "#", "1", "a", "\nb:", "\nc:\\\n", "\n:\n"];
const CHARACTERS = [..."é😀\x1b\ufeff"].map((character) => Buffer.from(character).toString("latin1"));
const INVALID_BYTES = ["\xff", "\xe2\x82", "\xf0\x9f", "\x80"];

async function streamed(chunks) {
  const manifests = [];
  for await (const pair of streamManifestList(chunks)) {
    if (pair === "start") manifests.push([]);
    else manifests.at(-1).push([pair.name, await joined(pair.value)]);
  }
  return manifests;
}

function* cut(bytes, sizes) {
  for (let start = 0, turn = 0; start < bytes.length; turn++) {
    const end = start + sizes[turn % sizes.length];
    yield bytes.subarray(start, end);
    start = end;
  }
}

const outcome = async (parse) => (async () => parse())().catch((error) => `${error.name} ${error.message}`);

test("a stream gives the values or the error of the whole text, wherever it is cut", async () => {
  const start = fc.constantFrom("", "\xef\xbb\xbf: 1\n", ": 1\na:", ": 1\na: x", ": 1\na:\\\n");
  const rest = fc.string({ unit: fc.constantFrom(...SYNTAX, ...CHARACTERS, ...INVALID_BYTES), maxLength: 24 });
  const sizes = fc.array(fc.integer({ min: 1, max: 9 }), { minLength: 1, maxLength: 4 });
  const property = async (start, rest, sizes) => {
    const bytes = Buffer.from(start + rest, "latin1");
    const whole = await outcome(() => parseManifestList(toGraphic(bytes).replace(/^\ufffd(?=:)/, "")));
    expect(await outcome(() => streamed(cut(bytes, sizes)))).toEqual(whole);
  };
  await fc.assert(fc.asyncProperty(start, rest, sizes, property), { seed: 20_302, numRuns: 3000 });
});

test.for([
  ["multi-line", "\\\n"],
  ["ordinary", " "],
])("a long %s value comes in small pieces", async ([, introducer]) => {
  const value = `x${" ".repeat(500_000)}${"y".repeat(500_000)}`;
  const pieces = [];
  for await (const pair of streamManifestList([Buffer.from(`: 1\nlog:${introducer}${value}`)])) {
    if (pair !== "start") for await (const piece of pair.value) pieces.push(piece);
  }

  expect(pieces.join("") === value).toBe(true);
  expect(Math.max(...pieces.map((piece) => piece.length))).toBeLessThanOrEqual(128 * 1024);
});
