import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { completeConstraint, parseConstraint, satisfies } from "../../src/build2/constraint.js";
import { ifValid } from "../../src/build2/error.js";
import { parseLocation, resolveLocation, withoutCredentials } from "../../src/build2/location.js";
import { packageNameProblem } from "../../src/build2/name.js";
import { matchesName, matchesPath } from "../../src/build2/pattern.js";
import { compareVersions, parseVersion, versionKey } from "../../src/build2/version.js";

const SEEDED = { seed: 20_302, numRuns: 1000 };
const soup = (...units) => fc.string({ unit: fc.constantFrom(...units), maxLength: 12 });

test("package names", () => {
  expect(["libstdc++", "Qt6.core_x", "Build"].map(packageNameProblem)).toEqual([undefined, undefined, undefined]);
  expect(["x", "lpt1", "3d", "a/b", "ab\n", "ab-"].filter((name) => !packageNameProblem(name))).toEqual([]);
});

describe("versions", () => {
  test("are ordered by epoch, upstream, release and revision", () => {
    const texts = "0 +0-9 1.2- 1.2-a.9 1.2-a.10 1.2-B 1.2 1.2+2 1.2+10 1.2.1 1.10 1.a +2-0.1".split(" ");
    const sorted = texts
      .toReversed()
      .map((text) => parseVersion(text))
      .sort(compareVersions);
    expect(sorted.map(({ text }) => text)).toEqual(texts);
    expect(compareVersions(parseVersion("1.02.0+0"), parseVersion("+1-1.2"))).toBe(0);
  });

  test("have keys that sort as they do, and a spelling that parses back", () => {
    const part = fc.array(fc.constantFrom("0", "1", "10", "09", "a", "A", "ab", "1a", "z"), {
      minLength: 1,
      maxLength: 3,
    });
    const version = fc
      .tuple(
        fc.constantFrom("", "", "+2-", "+10-"),
        part,
        fc.option(part, { freq: 2 }),
        fc.constantFrom("", "+2", "+10"),
      )
      .map(([epoch, upstream, release, revision]) =>
        parseVersion(epoch + upstream.join(".") + (release ? `-${release.join(".")}` : "") + revision),
      );
    const property = (a, b) => {
      expect(Math.sign(versionKey(a).localeCompare(versionKey(b)))).toBe(compareVersions(a, b));
      expect(parseVersion(a.text)).toEqual(a);
    };
    fc.assert(fc.property(version, version, property), SEEDED);
  });
});

describe("constraints", () => {
  test.for([
    [">=1.4", ">= 1.4", ["1.4", "1.4+1", "0"], ["1.4-b.1"]],
    ["[1.4.2 2.0.0-)", "^1.4.2", ["1.9.0"], ["1.4.1", "2.0.0-a.1"]],
    ["~0.4.2", "^0.4.2", ["0.4.9"], ["0.5.0"]],
    ["== 1.4+0", "== 1.4+0", ["1.4"], ["1.4+1"]],
    ["( 1 2 ]", "(1 2]", ["2+5"], ["1+5"]],
  ])("%s", ([text, normalized, inside, outside]) => {
    const constraint = parseConstraint(text);
    expect(constraint.text).toBe(normalized);
    expect([...inside, ...outside].filter((each) => satisfies(parseVersion(each), constraint))).toEqual(inside);
  });

  test.for([
    ["== $", "3.4.5+6", "== 3.4.5"],
    ["^$", "3.4.5", "^3.0.0"],
    ["~$", "3.4.0-b.2", "~3.4.0-a.1"],
    ["~$", "3.4.0-b.2.20300101000000.abc", "[3.4.0-b.2.1 3.4.0-b.3)"],
  ])("%s in version %s", ([text, version, expected]) => {
    expect(completeConstraint(parseConstraint(text), parseVersion(version)).text).toBe(expected);
  });

  test("are refused with their own error, or spelt so that they parse back", () => {
    const version = fc.oneof(
      fc.constantFrom("$", "1.2.3", "1.3.0-", "2.0.0-", "0.1.0-a.1"),
      soup("1", "0", ".", "-", "+", "a"),
    );
    const text = fc.oneof(
      fc.tuple(fc.constantFrom("==", ">", "<=", "~", "^", ""), version),
      fc.tuple(fc.constantFrom("[", "("), version, fc.constant(" "), version, fc.constantFrom("]", ")")),
    );
    const property = (parts) => {
      const constraint = ifValid(() => parseConstraint(parts.join("")));
      if (constraint) expect(parseConstraint(constraint.text).text).toBe(constraint.text);
    };
    fc.assert(fc.property(text, property), SEEDED);
  });
});

describe("locations", () => {
  test.for([
    [
      " https://Git.Example.org:443/a/./b.git/#main\n",
      "https://git.example.org:443/a/b.git#main",
      "git:example.org/a/b#main",
    ],
    ["git+https://example.org/a%20b", "git+https://example.org/a%20b", "git:example.org/a b"],
    [
      "http://[2001:db8:0::1]:8080/pkg/1/stable",
      "http://[2001:db8::1]:8080/pkg/1/stable",
      "pkg:2001:db8::1:8080/stable",
    ],
  ])("%j is normalized", ([input, text, canonicalName]) => {
    expect(parseLocation(input)).toMatchObject({ text, canonicalName, isLocal: false });
  });

  test.for([
    ["https://example.org/team/tide", "end the path with .git or start with git+https://"],
    ["git@example.org:team/tide.git", "write 'ssh://git@example.org/team/tide.git'"],
    ["https://example.org/my team/tide.git", "write %20"],
    ["https://example.org/tide.git#main@abc123", "write all 40 digits"],
    ["example.org/tide.git", "write one such as https://"],
    ["https://example.org\\@example.com/tide.git", "percent-encode special characters"],
    ["https://example.org%2F.example.com/tide.git", "invalid host name"],
    ["https://example.org/a%0Ab.git", "printable UTF-8"],
  ])("the refusal of %s says what to write", ([input, advice]) => {
    expect(() => parseLocation(input)).toThrow(advice);
  });

  test("resolve against a base, and can be shown without credentials", () => {
    const base = parseLocation("https://me:secret@example.org/1/testing");
    expect(withoutCredentials(resolveLocation("../stable", base)).text).toBe("https://example.org/1/stable");
    expect(() => resolveLocation("../../../x.git", base)).toThrow("above its root");
  });

  test("are refused with their own error, or spelt so that they parse back", () => {
    const start = fc.constantFrom("https://h/", "git+ssh://u@h", "git://", "file:///", "/", "dir+file:/");
    const rest = soup("a", ".git", "/", "1", "..", "#", "?", "@", ":", "%41", "%23", "%20", "%", "[", "é", "\ud800");
    const property = (first, second) => {
      const location = ifValid(() => parseLocation(first + second));
      if (location) expect(parseLocation(location.text)).toEqual(location);
    };
    fc.assert(fc.property(start, rest, property), SEEDED);
  });
});

test.for([
  ["linux*", ["linux_6"], ["linux_6-gcc"]],
  ["linux**", ["linux", "linux_6-gcc-O3"], ["macos-linux"]],
  ["*-gcc*-*", ["linux-gcc_9", "linux-gcc-O3"], ["linux-clang", "linux-gcc-O3-static"]],
  ["**-O[1-3]", ["linux-gcc-O3"], ["linux-gcc-Os"]],
  ["l?nux-[!c]*", ["linux-gcc"], ["linux-clang"]],
  [`${"*a".repeat(50)}b`, [`${"a".repeat(200)}b`], ["a".repeat(200)]],
])("the name pattern %s", ([pattern, matching, others]) => {
  expect([...matching, ...others].filter((name) => matchesName(pattern, name))).toEqual(matching);
});

test("a path pattern crosses components only with **", () => {
  const paths = ["tags/v1", "tags/old/v1", "heads/v1"];
  expect(["tags/v*", "tags/**1"].map((pattern) => paths.filter((path) => matchesPath(pattern, path)))).toEqual([
    ["tags/v1"],
    ["tags/v1", "tags/old/v1"],
  ]);
});
