import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { effectiveSettings, exclusionFrom } from "../../src/build2/build-selection.js";
import { applyOverrides, parseOverrides } from "../../src/build2/overrides.js";
import { parsePackageManifest } from "../../src/build2/package/parse.js";
import { readPackage } from "../../src/build2/package/read-package.js";
import { packageValues } from "../../src/build2/package/serialize.js";
import { parsePackageIndex } from "../../src/build2/packages-manifest.js";
import { parseRepositoriesManifest } from "../../src/build2/repositories-manifest.js";
import { ManifestError } from "../../src/manifest/manifest.js";
import { parsePositionedManifest } from "../../src/manifest/parse.js";
import { serializeManifest, serializePairs } from "../../src/manifest/serialize.js";

const HEAD = ": 1\nname: libtide\nversion: 2.1.3\nsummary: Tides\nlicense: MIT\n";
const parse = (text, options = {}) => parsePackageManifest(HEAD + text, options);
const written = (manifest) => serializeManifest(packageValues(manifest), { longLines: true }).slice(HEAD.length);

describe("a package manifest", () => {
  test.for([
    [
      "depends: { a1 b1 ~1.0.0 } ^$ ?($x)|c1>=2 config.libtide.c=true ; Why.",
      "depends: {a1 ^2.0.0 b1 ~1.0.0} ? ($x) | c1 >= 2 config.libtide.c=true; Why.",
    ],
    [
      "requires: c++20\ndepends: libsun\nconstrains: *libmoon~$ ?($x) config.libtide.moon=true ;Why.\nconstrains: libstar",
      "depends: libsun\nconstrains: * libmoon ~2.1.0 ? ($x) config.libtide.moon=true; Why.\nconstrains: libstar\nrequires: c++20",
    ],
    [
      "constrains:\\\nlibmoon >= 2\n{\nrequire\n{\nconfig.libmoon.full=true\n}\n}\n\\",
      "constrains:\\\nlibmoon >= 2\n{\n  require\n  {\nconfig.libmoon.full=true\n  }\n}\n\\",
    ],
    ["depends:\n\\\n*\nmoongen ^1.0.0\n|\nsungen\n\\", "depends: * moongen ^1.0.0 | sungen"],
    ["constrains:\\\n* \n\nmoongen\n\\\nrequires:\\\n*\nperl\n\\", "constrains: * moongen\nrequires: * perl"],
    ["changes-type: unused\nemail: a@example.org", "email: a@example.org"],
    ["depends: *build2>=0.99.0", "depends: * build2 >= 0.99.0"],
    ["requires: ? ; A fast disk.\nrequires: c++17|c++20", "requires: ? ; A fast disk.\nrequires: c++17 | c++20"],
    ["examples: *libtide-demo==$", "examples: * libtide-demo == 2.1.3"],
    [
      "debian-version: $\nurl: https://example.org/%7Etide\ntags: a, b",
      "keywords: a b\nurl: https://example.org/~tide\ndebian-version: 2.1.3",
    ],
    [
      "x-build-email: x@example.org\nx-builds: gcc  :  &( +a  -!b )",
      "x-builds: gcc : &( +a -!b )\nx-build-email: x@example.org",
    ],
    [
      "depends:\\\nlibmoon\n{\n# Why.\nenable ($a == ')')\nprefer\n{\n if $x\n {\n y = \"}\"\n }\n}\naccept (true)\n}\n| libsun\n\\",
      "depends:\\\nlibmoon\n{\n  enable ($a == ')')\n\n  prefer\n  {\n if $x\n {\n y = \"}\"\n }\n  }\n\n  accept (true)\n}\n|\nlibsun\n\\",
    ],
  ])("is normalized: %j", ([text, expected]) => {
    expect(written(parse(text))).toBe(`${expected}\n`);
    expect(written(parse(expected, { form: "index" }))).toBe(`${expected}\n`);
  });

  test.for([
    ["name: other", "6:1: name is given twice"],
    ["licence: MIT", "6:1: unknown name 'licence'"],
    ["description: a\ndescription-file: b", "7:1: description-file cannot stand beside description"],
    [
      "changes-file: A.md\nchanges: b",
      "7:10: these changes are text/plain, the earlier ones text/markdown;variant=GFM",
    ],
    ["depends: libmoon 1.0", "6:18: a version constraint, '?', '|' or a config.libtide.* variable assignment expected"],
    ["depends: libmoon ^1.0", "6:18: invalid version constraint: '1.0' is not a standard version"],
    ["depends:\\\nlibmoon\n{\n  reflect\n  {\n  }\n  enable (a)\n}\n\\", "12:3: enable cannot follow reflect"],
    [`depends: libmoon ? ${"(".repeat(5000)}`, "more than 100 nested parentheses"],
    [`builds: ${"+( ".repeat(300)}`, "more than 100 nested parentheses"],
    [`build-exclude: ${"*".repeat(1001)}`, "6:16: longer than 1000 characters"],
    ["builds: +gcc\n".repeat(201), "206:9: more than 200 builds values"],
    [
      Array.from({ length: 200 }, (_, index) => `c${index}-builds: all\n`).join(""),
      "more than 200 build configurations",
    ],
    ["depends: * build2 | cmake", "6:10: build2 needs a depends value of its own"],
    ["constrains: libmoon | libsun", "6:21: constrains names one package, without alternatives"],
    ["constrains: { libmoon libsun } ^1.0.0", "6:13: constrains names one package, not a group"],
    ["requires: ? cli ; To build it.", "6:11: bpkg 0.18 cannot read '? cli': write 'cli ?'"],
    ["requires: * ?cli ; To build it.", "6:11: bpkg 0.18 cannot read '? cli': write 'cli ?'"],
    ["examples-0.14.0: * demo", "6:1: bpkg 0.18 cannot read 'examples-0.14.0': write 'examples'"],
    ["constrains:", "6:12: constrained package expected"],
    ["constrains: libmoon\ndepends: libsun", "7:1: depends cannot follow constrains"],
    ["builds: all\nbuilds: gcc", "7:9: only the first builds value"],
    ["gui-build-email: a@example.org", "6:1: there is no build configuration 'gui'"],
    ["build-file: ../x.build", "6:13: '../x' is not a file within the build directory"],
    ["depends: libmoon config.libtide.x=1\\ | libsun", "6:36: unterminated escape sequence"],
    ["depends:\\\nlibmoon config.libtide.x='a\nb'\n\\", "7:9: an assignment of several lines needs a reflect clause"],
    ["url: example.org", "6:6: invalid url: not a URL"],
  ])("is refused: $1", ([text, message]) => {
    expect(() => parse(text)).toThrow(message);
  });

  test("in an index has no $, and may have unknown names", () => {
    expect(parse("colour: red\nlocation: a.tar.gz", { form: "index" }).location).toBe("a.tar.gz");
    expect(() => parse("depends: libmoon == $", { form: "index" })).toThrow("'$' is not allowed");
  });

  test("in an index may be written as bpkg 0.17 read it", () => {
    expect(written(parse("requires: ? cli ; Why.\ntests-0.14.0: * demo", { form: "index" }))).toBe(
      "requires: cli ? ; Why.\ntests: * demo\n",
    );
  });

  test.for([
    [HEAD.replace("2.1.3", "2.1.3#1"), "3:10: invalid package version"],
    [HEAD.replace("summary: Tides\n", ""), "no package summary specified"],
    [HEAD.replace("license: MIT\n", ""), "no project license specified"],
  ])("has what an index requires: $1", ([text, message]) => {
    expect(() => parsePackageManifest(text)).toThrow(message);
  });

  test("is refused with its own error, or written so that it parses back", () => {
    const words = [
      ..."{}()[]|?*;#'\"\\\n \n ",
      ..."aa,bb,^1.0.0,== $,? (x),\n{\n,\n}\n,enable (x),require,reflect,config.libtide.x=1,+aa, : ".split(","),
    ];
    const value = fc.array(fc.constantFrom(...words), { maxLength: 8 }).map((parts) => `aa ${parts.join("")}`);
    const property = (name, text) => {
      let first: string;
      try {
        first = written(parse(serializePairs([[name, text]])));
      } catch (error) {
        expect(error).toBeInstanceOf(ManifestError);
        return;
      }
      expect(written(parse(first, { form: "index" }))).toContain(`${name}:`);
    };
    const name = fc.constantFrom("depends", "constrains", "requires", "tests", "builds", "build-exclude", "topics");
    fc.assert(fc.property(name, value, property), { seed: 20_303, numRuns: 2000 });
  });
});

describe("builds", () => {
  const manifest = parse(
    "builds: default\nbuilds: -windows ; Not ported.\nbuild-exclude: **-O3/i686-**\nbuild-email: a@example.org\ngui-builds: windows\ngui-build-error-email: b@example.org\n",
  );
  const [plain, gui] = manifest.configs.map((config) => effectiveSettings(manifest, config));
  const target = (name, classes, triplet = "x86_64-linux-gnu") => ({
    name,
    target: triplet,
    classes: new Set(classes),
  });

  test("name the rule that excludes a configuration", () => {
    expect(exclusionFrom(plain, target("gcc-O3", ["default"]))).toBeUndefined();
    expect(exclusionFrom(plain, target("old", ["legacy"])).rule).toBe("builds: default");
    expect(exclusionFrom(plain, target("msvc", ["default", "windows"]))).toEqual({
      rule: "builds: -windows",
      comment: "Not ported.",
    });
    expect(exclusionFrom(plain, target("gcc-O3", ["default"], "i686-linux-gnu")).rule).toBe(
      "build-exclude: **-O3/i686-**",
    );
  });

  test("of a package configuration replace the package's, group by group", () => {
    expect(gui).toMatchObject({ builds: [{ text: "windows" }], constraints: [], email: undefined });
    expect(plain.email.value).toBe("a@example.org");
  });

  test.for([
    ["builds: all", "build-email: a@example.org\nbuilds: all\ngui-build-error-email: b@example.org\n"],
    [
      "build-error-email: c@example.org\nbuild-include: gcc",
      "build-error-email: c@example.org\nbuilds: default\nbuilds: -windows; Not ported.\nbuild-include: gcc\n",
    ],
  ])("are overridden by %j, in a copy", ([overrides, expected]) => {
    const before = written(manifest);
    expect(written(applyOverrides(manifest, parsePositionedManifest(`: 1\n${overrides}`)))).toBe(expected);
    expect(written(manifest)).toBe(before);
  });

  test("overridden for one configuration are turned off for the others", () => {
    const { configs } = applyOverrides(manifest, parsePositionedManifest(": 1\ngui-builds: gcc"));
    expect(configs.map(({ builds }) => builds[0].text)).toEqual(["none", "gcc"]);
  });

  test.for([
    ["version: 2", "2:1: cannot override 'version'"],
    ["builds: all\ngui-build-exclude: *", "3:1: 'gui-build-exclude' and 'builds' cannot both be overridden"],
    ["build-error-email:", "2:19: empty build-error-email"],
  ])("cannot be overridden by %j", ([text, message]) => {
    expect(() => parseOverrides(`: 1\n${text}`)).toThrow(message);
  });
});

test("a repositories manifest has a header, one base and links", () => {
  const trust = Array(32).fill("ab").join(":");
  const text = `: 1\nmin-bpkg-version: 0.16.0\n:\nrole: prerequisite\nlocation: ../stable\ntrust: ${trust}\n:\nsummary: Ours\nnew: x\n`;
  expect(parseRepositoriesManifest(text)).toMatchObject({
    minBpkgVersion: "0.16.0",
    summary: "Ours",
    links: [{ role: "prerequisite", location: "../stable", type: "pkg", trust: trust.toUpperCase() }],
  });
  expect(() => parseRepositoriesManifest(`${text}:\n`)).toThrow("10:1: only one entry can be without a role");
  expect(() => parseRepositoriesManifest(": 1\nlocation: ../x\n")).toThrow(
    "2:1: location is not allowed without 'role",
  );
});

test.for([
  ["changes: One.\n".repeat(5000), "more than 5000 values"],
  [
    `depends: ${"libfoo | ".repeat(2000)}libbar\nrequires: ${"posix | ".repeat(2000)}c\n`,
    "longer than 32768 characters",
  ],
])(
  "a manifest that would take long to read is refused, and left out of another repository's index (%#)",
  async ([values, cause]) => {
    const head = "name: libfoo\nversion: 1.0.0\nsummary: Foo\nlicense: MIT\n";
    expect(() => parsePackageManifest(`: 1\n${head}${values}`)).toThrow(cause);
    const index = `: 1\nsha256sum: ${"0".repeat(64)}\n:\n${head}${values}location: a.tar.gz\n:\n${head}location: b.tar.gz\n`;
    expect((await parsePackageIndex(index)).packages.map(({ location }) => location)).toEqual(["b.tar.gz"]);
  },
);

test("a list of too many repositories is refused, and an index may list any number of packages", async () => {
  const link = (_, number) => `:\nrole: prerequisite\nlocation: https://example.org/1/${number}\n`;
  const links = Array.from({ length: 3000 }, link).join("");
  expect(() => parseRepositoriesManifest(`: 1\n${links}`)).toThrow("more than 5000 values");
  const entry = (_, number) =>
    `:\nname: lib${number}\nversion: 1.0.0\nsummary: A\nlicense: MIT\nlocation: ${number}.tar.gz\n`;
  const index = `: 1\nsha256sum: ${"0".repeat(64)}\n${Array.from({ length: 1500 }, entry).join("")}`;
  expect((await parsePackageIndex(index)).packages).toHaveLength(1500);
});

test("a package is refused if only its entry in the index would be too large", async () => {
  const depends = Array.from({ length: 2500 }, (_, number) => `depends: lib${number}>=1.0\n`).join("");
  const manifest = `: 1\nname: libfoo\nversion: 1.0.0\nsummary: Foo\nlicense: MIT\n${depends}`;
  const texts = { manifest, "build/bootstrap.build": "project = libfoo\n" };
  const files = {
    list: async (path) => (path === "build" ? ["bootstrap.build"] : []),
    read: async (paths) =>
      new Map(paths.map((path) => [path, texts[path] ? Buffer.from(texts[path]) : "does not exist"])),
  };
  await expect(readPackage(files)).rejects.toThrow(
    "its entry in an index would be invalid: the dependencies are longer",
  );
});
