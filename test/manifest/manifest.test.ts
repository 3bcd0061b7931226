import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { mergeComment, splitComment } from "../../src/manifest/comment.js";
import { ManifestError, valueOf, valuesOf } from "../../src/manifest/manifest.js";
import { parseManifest, parseManifestList, parsePositionedManifestList } from "../../src/manifest/parse.js";
import { serializeManifest, serializeManifestList } from "../../src/manifest/serialize.js";
import { nameProblem, textProblem, toGraphic } from "../../src/manifest/text.js";

const SEEDED = { seed: 20_301, numRuns: 1000 };
const textOf = (...units) => fc.string({ unit: fc.constantFrom(...units), maxLength: 60, size: "max" });

describe("parsing", () => {
  test.for([
    ["comments, blank lines and indentation", "# top\n:1\n\n  a :\tb c  \n# a: z\nd:#e\n", { a: "b c", d: "#e" }],
    ["a BOM and CRLF", "\ufeff: 1\r\na:\\\r\nx\r\ny\r\n\\\r\n", { a: "x\ny" }],
    ["joined lines", ": 1\na: one \\\ntwo\\\n\\\nthree\n", { a: "one two\nthree" }],
    ["a backslash at the end", ": 1\na: C:\\dir\\\\\nb: \\n\n", { a: "C:\\dir\\", b: "\\n" }],
    ["both multi-line forms", ": 1\na:\\\n x \n\n\\\nb:\n\\\n: 1\n\\\n", { a: " x \n", b: ": 1" }],
    ["a multi-line value that is never closed", ": 1\na:\\\nx\nb: y\n", { a: "x\nb: y\n" }],
  ])("reads %s", ([, text, values]) => {
    expect(parseManifest(text)).toEqual(Object.entries(values));
    expect(parseManifest(Buffer.from(text))).toEqual(Object.entries(values));
  });

  test.for([
    ["", "1:1: start of manifest expected"],
    ["a: b\n", "1:1: format version pair expected"],
    [Buffer.from("\ufeff: 1\n", "utf16le"), "1:1: UTF-16 text: save it as UTF-8"],
    [": 2\n", "1:3: unsupported format version 2"],
    [": 1\n🎉ß x\n", "2:4: ':' expected after name"],
    [": 1\n:\n", "2:1: single manifest expected"],
    [": 1\nbad\na: \u0001", "2:4: ':' expected after name"],
    [": 1\na:\\\nx\n\u001b[0m\n\\\n", "4:1: invalid Unicode codepoint (control) U+001B"],
    [
      Buffer.concat([Buffer.from(": 1\na: \ufffd"), Buffer.of(0xe9)]),
      "2:5: invalid UTF-8 sequence starting with byte 0xE9",
    ],
  ])("reports the first error: $1", ([input, message]) => {
    expect(() => parseManifest(input)).toThrow(message);
  });

  test("gives the positions of names and values in a list", () => {
    const [first, second] = parsePositionedManifestList(": 1\n a:  b\n:\nc:\\\nd\n\\\n");
    expect(first.pairs).toEqual([
      { name: "a", value: "b", nameAt: { line: 2, column: 2 }, valueAt: { line: 2, column: 6 } },
    ]);
    expect([first.end, second.pairs[0].valueAt]).toEqual([
      { line: 3, column: 1 },
      { line: 5, column: 1 },
    ]);
  });

  test("of a repeated name, the last value counts", () => {
    const manifest = parseManifest(": 1\na: 1\nb: 2\na: 3\n");
    expect([valueOf(manifest, "a"), valuesOf(manifest, "a"), valueOf(manifest, "c")]).toEqual([
      "3",
      ["1", "3"],
      undefined,
    ]);
  });

  test("throws nothing but its own error, at a place within the text", () => {
    const soup = textOf(":", " ", "\n", "\r", "\\", "#", "1", "a:", "é", "🎉", "\0", "\ud800");
    const input = fc.oneof(
      soup.map((text) => `: 1\n${text}`),
      soup,
      fc.uint8Array().map((bytes) => Buffer.from([58, 49, 10, ...bytes])),
    );
    const property = (text) => {
      try {
        parsePositionedManifestList(text);
      } catch (error) {
        expect(error).toBeInstanceOf(ManifestError);
        const line = String(text).split(/\r+\n?|\n/)[error.line - 1];
        expect(error.column - 1).toBeLessThanOrEqual([...line].length);
      }
    };
    fc.assert(fc.property(input, property), SEEDED);
  });
});

describe("serializing", () => {
  test("wraps at a late blank, else at the 77th character, and not with long lines", () => {
    const manifest = Object.entries({ a: `${"x".repeat(60)} ${"y".repeat(20)}`, b: "z".repeat(80), c: "", d: " e" });
    expect(serializeManifest(manifest)).toBe(
      `: 1\na: ${"x".repeat(60)}\\\n ${"y".repeat(20)}\nb: ${"z".repeat(74)}\\\nzzzzzz\nc:\nd:\\\n e\n\\\n`,
    );
    expect(serializeManifest(manifest, { longLines: true })).toContain(`\nb: ${"z".repeat(80)}\n`);
  });

  test.for([
    [["", "v"], "empty name"],
    [["#a", "v"], "name starts with '#'"],
    [["a b", "v"], "name contains whitespace"],
    [["a:b", "v"], "name contains ':'"],
    [["a", "\u200d"], "invalid value of a: invalid Unicode codepoint (format) U+200D"],
  ])("refuses what it cannot hold: $1", ([pair, message]) => {
    expect(() => serializeManifest([pair])).toThrow(new ManifestError(message));
  });

  test("is undone by parsing", () => {
    const name = textOf("a", "-", "\\", "é", "#").filter((text) => !nameProblem(text));
    const value = textOf(" ", "\t", "\n", "\\", ":", "#", ";", "é", "🎉", "word", "w".repeat(37));
    const manifests = fc.array(fc.array(fc.tuple(name, value), { maxLength: 3 }), { maxLength: 3 });
    const property = (list, longLines) => {
      expect(parseManifestList(serializeManifestList(list, { longLines }))).toEqual(list);
    };
    fc.assert(fc.property(manifests, fc.boolean(), property), SEEDED);
  });

  test("takes any bytes once they are made graphic", () => {
    fc.assert(
      fc.property(fc.uint8Array(), (bytes) => textProblem(toGraphic(bytes)) === undefined),
      SEEDED,
    );
    expect(toGraphic("\u001b[1mé\t")).toBe("\ufffd[1mé\t");
  });
});

test("a comment is split off as it was merged", () => {
  expect(splitComment("a\\;b ; why; not")).toEqual({ value: "a;b", comment: "why; not" });
  const part = textOf("a", " ", ";", "\\", "\n").map((text) => text.trim());
  const property = (value, comment) => {
    expect(splitComment(mergeComment({ value, comment }))).toEqual({ value, comment });
  };
  fc.assert(fc.property(part, part, property), SEEDED);
});
