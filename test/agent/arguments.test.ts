import { expect, test } from "vitest";
import { namedPackages, StepArguments, wordsOf } from "../../src/agent/recipe/arguments.js";
import { loadRecipe } from "../../src/agent/recipe/recipe.js";

const sourceOf = (name, more = {}) => ({
  name,
  version: "1.0.0",
  kind: "target",
  dependencies: [],
  tests: [],
  testValues: [],
  otherVersions: [],
  ...more,
});
const [LIBZ, TESTS] = [sourceOf("libz"), sourceOf("app-tests")];
const APP = sourceOf("app", { dependencies: [LIBZ], tests: [TESTS] });
const uuid = (number) => `--config-uuid=00000000-0000-0000-0000-00000000000${number}`;

async function configure(packageConfig, { targetConfig = "", recipeName = "bpkg", root = APP, kind } = {}) {
  const recipe = await loadRecipe(recipeName);
  const configuration = { targetConfig: wordsOf(targetConfig), packageConfig: wordsOf(packageConfig) };
  const shared = new StepArguments(configuration, recipe, root);
  const step = (id) => ({ ...recipe.step.find((each) => each.id === id), ...(kind && { arguments: [kind] }) });
  return {
    overrides: shared.overrides,
    notes: shared.notes(),
    words: (id, source = root) => shared.of(step(id), source),
    tests: (id) => shared.testsFor(step(id), APP),
    enabled: recipe.step.filter((each) => shared.isEnabled(each, root)).map(({ id }) => id),
  };
}

test.for([
  ["# It's \"odd\n  # too\r\na=1\n#b=2", ["a=1"]],
  ["a=1 #b c=#", ["a=1", "#b", "c=#"]],
  ["a='1\n# 2' b=\"it's\"\n# don't\nc=3", ["a=1\n# 2", "b=it's", "c=3"]],
])("only whole lines outside quotes are comments: %j", ([text, words]) => {
  expect(wordsOf(text)).toEqual(words);
});

test.for([
  ["", "app/1.0.0"],
  ["a=1 { b=2 }+ ?libz/1.2.0 ?sys:libm", "{ a=1 }+ app/1.0.0 { b=2 }+ ?libz/1.2.0 ?sys:libm"],
  ["!a=1 b+=2", "{ b+=2 }+ app/1.0.0"],
  [".../a=1 { .../b=2 }+ ?libz", "{ a=1 }+ app/1.0.0 { b=2 }+ ?libz"],
  ["bpkg.configure.build:a=1 b=2 --verbose=2", "--verbose=2 a=1 -- { b=2 }+ app/1.0.0"],
  ["bpkg.configure:a=1 bpkg:--jobs=1 bpkg.configure.build:?sys:libm", "--jobs=1 a=1 -- app/1.0.0 ?sys:libm"],
  ["bpkg.global.configure.build:--jobs bpkg.global.configure.build:1", "--jobs 1 app/1.0.0"],
  ["'?libz >= 1.2.0'", "-- app/1.0.0 ?libz >= 1.2.0"],
  ["a=1 { b=2 }+ app { c=3 }+ app-tests", "{ a=1 b=2 }+ app/1.0.0 { c=3 }+ app-tests/1.0.0"],
  ["{ a=1 }+ { ?libz ?libm } +{ b=2 }", "app/1.0.0 { a=1 b=2 }+ ?libz { a=1 b=2 }+ ?libm"],
  [`{ ${uuid(5)} }+ { ?sys:libz/* ?sys:app/* }`, "app/1.0.0"],
  [`{ ${uuid(1)} ${uuid(2)} ${uuid(6)} a=1 }+ ?libz`, `app/1.0.0 { a=1 }+ ?libz { ${uuid(2)} a=1 }+ ?libz`],
  [`{ ${uuid(1).replace("=", " ")} }+ ?sys:libz`, "app/1.0.0 ?sys:libz"],
])("package-spec gives %j as %j", async ([config, expected]) => {
  expect((await configure(config, { kind: "package-spec" })).words("bpkg.configure.build").join(" ")).toBe(expected);
});

const USES = sourceOf("uses");
const testValues = [{ name: "uses", buildtime: true }];
const TOOL = sourceOf("app", { kind: "host", tests: [TESTS, USES], testValues });
const MODULE = sourceOf("libbuild2-app", { kind: "module", tests: [USES], testValues });
/** Shortens bbot's UUID options to `@DIGIT`. */
const brief = (words) => words.join(" ").replaceAll(uuid(""), "@");

test.for([
  [
    APP,
    `a=1 ?libz { ${uuid(2)} }+ ?gen { ${uuid(4)} }+ ?sys:libm`,
    "{ a=1 }+ app/1.0.0 app-tests/1.0.0 ?libz { @2 }+ ?gen",
  ],
  [
    TOOL,
    "a=1 { b=2 }+ uses",
    "{ @2 a=1 }+ app/1.0.0 { @4 a=1 }+ app/1.0.0 { @2 }+ app-tests/1.0.0 { b=2 }+ uses/1.0.0",
  ],
  [
    { ...TOOL, tests: [] },
    `?libz ?sys:libm ?libbuild2-x { ${uuid(1)} ${uuid(4)} }+ ?liby`,
    "{ @2 }+ app/1.0.0 { @4 }+ app/1.0.0 { @2 }+ ?libz { @4 }+ ?libz ?sys:libm { @3 }+ ?libbuild2-x ?liby { @4 }+ ?liby",
  ],
  [
    { ...TOOL, tests: [] },
    `{ ${uuid(2)} a=1 }+ app { ${uuid(4)} b=2 }+ app`,
    "{ @2 a=1 }+ app/1.0.0 { @4 b=2 }+ app/1.0.0",
  ],
  [MODULE, "", "{ @3 }+ libbuild2-app/1.0.0 uses/1.0.0"],
])("packages go into the configurations for their kinds: %#", async ([root, config, expected]) => {
  expect(brief((await configure(config, { root })).words("bpkg.configure.build"))).toBe(expected);
});

test.for([
  [APP, "a=1 { b=2 }+ app-tests ?sys:libm libextra", "{ b=2 }+ app-tests/1.0.0 ?sys:app/1.0.0 ?sys:libm"],
  [APP, `?libz/1.2.0 { ${uuid(5)} }+ ?sys:libz/*`, "app-tests/1.0.0 ?sys:app/1.0.0 ?sys:libz/*"],
  [
    TOOL,
    `{ ${uuid(6)} }+ ?sys:libz/*`,
    "{ @6 }+ app-tests/1.0.0 uses/1.0.0 { @6 }+ ?sys:app/1.0.0 { @6 }+ ?sys:libz/*",
  ],
  [MODULE, "", "uses/1.0.0 { @7 }+ ?sys:libbuild2-app/1.0.0"],
])("separate tests take the installed package for the system's: %#", async ([root, config, expected]) => {
  const { words } = await configure(config, { root });

  expect(brief(words("bpkg.test-separate-installed.configure.build"))).toBe(expected);
});

test("a module is configured for installing without its tests", async () => {
  const config = `a=1 { b=2 }+ uses ?libz { ${uuid(3)} }+ ?libm { ${uuid(4)} }+ ?sys:libm`;

  const { words } = await configure(config, { root: MODULE });

  expect(brief(words("bpkg.configure.install"))).toBe("{ a=1 }+ libbuild2-app/1.0.0 ?libz ?sys:libm");
});

const INSTALLATION = [
  ...["create", "configure", "test"].map((name) => `b.test-installed.${name}`),
  ...["create", "configure.build", "test"].map((name) => `bpkg.test-separate-installed.${name}`),
  "bpkg.uninstall",
];

test.for([
  ["an install root", { targetConfig: "config.install.root=/usr/local" }, INSTALLATION],
  [
    "one for a step",
    { targetConfig: "bpkg.create:config.install.root=/x -bpkg.uninstall:" },
    INSTALLATION.slice(0, -1),
  ],
  ["a null one", { targetConfig: "config.install.root=/x config.install.root=[null]" }, []],
  ["a sign", { targetConfig: "+b.test-installed:" }, INSTALLATION.slice(0, 3)],
  [
    "bbot's words",
    { targetConfig: "+bpkg.bindist.debian: +bbot.bindist.upload:" },
    ["bpkg.bindist.debian", "bbot.bindist.upload"],
  ],
  ["a host package", { root: TOOL }, ["bpkg.host.create"]],
  ["a module", { root: MODULE, targetConfig: "+bpkg.host.create:" }, ["bpkg.module.create", "bpkg.configure.install"]],
  ["conflicting versions", { root: { ...APP, otherVersions: [{}] } }, ["bpkg.configure.choose"]],
])("%s adds steps to the default ones", async ([, options, added]) => {
  const [usual, { enabled }] = [await configure(""), await configure("", options)];

  expect(usual.enabled).toHaveLength(7);
  expect(enabled.filter((id) => !usual.enabled.includes(id))).toEqual(added);
});

test("a step borrows the words of bbot's more general ids, before its own and without their signs", async () => {
  const config = "bpkg.host.create:c=3 b.create:a=1 bpkg.target.create:b=2 -bpkg.test:d=4 bpkg.host.configure.build:-v";
  const { words, enabled, notes } = await configure(config, { root: TOOL });

  expect(words("bpkg.host.create")).toEqual(["a=1", "c=3"]);
  expect(words("bpkg.create")).toEqual(["a=1", "b=2"]);
  expect(words("bpkg.configure.build")[0]).toBe("-v");
  expect(words("bpkg.test-separate.test")).toEqual(["d=4"]);
  expect(enabled).toContain("bpkg.test-separate.test");
  expect(notes).toEqual([]);
});

test("a test package that has variables is named to bpkg once, and still tested", async () => {
  const { tests } = await configure("{ a=1 }+ app-tests", { kind: "package-spec" });

  expect(tests("bpkg.configure.build")).toEqual([]);
  expect((await configure("{ a=1 }+ app-tests")).tests("bpkg.test-separate.test")).toEqual([TESTS]);
});

test("prefixed words reach the steps that they are for", async () => {
  const { words, enabled } = await configure(`b.create:b=2 b:c=3 bpkg:-v -bpkg.test: +bpkg.install:x='a"b'`, {
    targetConfig: 'a="-O3 -g" bpkg.update:-j1 -bpkg.install: bpkg.target.create:d=4 zlib:shared=true',
  });

  expect(words("bpkg.create")).toEqual(["a=-O3 -g", "zlib:shared=true", "d=4", "b=2", "c=3", "-v"]);
  expect(words("bpkg.update")).toEqual(["-j1", "-v"]);
  expect(words("bpkg.update", LIBZ)).toEqual(["-j1"]);
  expect(words("bpkg.install")).toEqual(["-v", 'x=a"b']);
  expect(enabled.slice(-3)).toEqual(["bpkg.update", "bpkg.test-separate.test", "bpkg.install"]);
});

test("a package that a step's word names is fetched too", async () => {
  const targetConfig = ["bpkg.configure.build:?libz/1.2.0", "+bpkg.bindist.archive.post:build/post.bx"];

  const named = namedPackages({ targetConfig, packageConfig: ["?libm"] }, await loadRecipe("bpkg"));

  expect(named.map(({ word }) => word)).toEqual(["?libm", "?libz/1.2.0"]);
});

test("the make recipe says that it cannot evaluate a test package's condition", async () => {
  const root = { ...APP, testValues: [{ name: "app-tests", enable: "$windows" }] };

  expect((await configure("", { root, recipeName: "make" })).notes).toEqual([
    "app-tests is tested whatever its condition, which only bpkg can evaluate",
  ]);
  expect((await configure("", { root })).notes).toEqual([]);
});

test("with make, each package gets its own variables", async () => {
  const config = "A=1 !B=2 { C=3 }+ ?libz { D=4 }+ app-tests make:E=5 ?sys:libm";
  const { words, overrides, notes } = await configure(config, { recipeName: "make" });

  expect([APP, LIBZ, TESTS].map((source) => words("make.update", source))).toEqual([["A=1", "E=5"], ["C=3"], ["D=4"]]);
  expect(overrides).toEqual(["!B=2"]);
  expect(notes).toEqual(["every step has !B=2 in BUILD2_VAR_OVR"]);
});

test.for([
  ["bpkg", "+bpkg.update.post:a.bx", "does not run the hook bpkg.update.post"],
  ["make", "+bpkg.bindist.debian:", "runs no step that takes it"],
  ["bpkg", "bpkg.bindist.debian:--recursive=full", "runs no step that takes it"],
  ["bpkg", `{ ${uuid(2)} a=1 }+ app`, "does not build it in that configuration"],
  ["bpkg", "+bbot.sys-install:", "runs no step that takes it"],
  ["bpkg", "bpkg.host.create:a=1", "runs no step that takes it"],
  ["bpkg", "bpkg.test-separate-installed.create_for_host:a=1", "runs no step that takes it"],
  ["bpkg", `{ ${uuid(4)} }+ ?libz`, "has no separate configuration to install from"],
  ["bpkg", "b:--serial-stop", "runs no step that takes it"],
  ["bpkg", `{ ${uuid(5)} }+ ?sys:libz/*`, "does not test the installation"],
  ["make", "bpkg:a=1", "runs no step that takes it"],
  ["make", "--verbose=2 { a=1 }+ ?libother", "runs no step that takes it"],
])("the %s recipe says that it leaves out %s", async ([recipeName, config, reason]) => {
  const { notes } = await configure(config, { recipeName });

  expect(notes).toEqual([`${config} is left out: the ${recipeName} recipe ${reason}`]);
});

test.for([
  ['a="b', "unterminated quote"],
  ["{ a=1 { b=2 }+ ?libz", "no closing brace for { a=1"],
  ["{ a=1 }+", "names no package after { a=1 }+"],
  ["a=1 }+ ?libz", "has a }+ out of place"],
  ["{ a=1 }+ b=2", "has a group for b=2, which is no package"],
])("%s is refused", async ([config, message]) => {
  await expect(configure(config)).rejects.toThrow(message);
});
