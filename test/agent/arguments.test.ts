import { expect, test } from "vitest";
import { StepArguments, wordsOf } from "../../src/agent/recipe/arguments.js";
import { loadRecipe } from "../../src/agent/recipe/recipe.js";

const sourceOf = (name, more = {}) => ({ name, version: "1.0.0", dependencies: [], tests: [], ...more });
const [LIBZ, TESTS] = [sourceOf("libz"), sourceOf("app-tests")];
const APP = sourceOf("app", { dependencies: [LIBZ], tests: [TESTS] });
const uuid = (number) => `--config-uuid=00000000-0000-0000-0000-00000000000${number}`;

async function configure(packageConfig, { targetConfig = "", recipeName = "bpkg" } = {}) {
  const recipe = await loadRecipe(recipeName);
  const configuration = { targetConfig: wordsOf(targetConfig), packageConfig: wordsOf(packageConfig) };
  const shared = new StepArguments(configuration, recipe, APP);
  const step = (id) => recipe.step.find((each) => each.id === id);
  return {
    overrides: shared.overrides,
    notes: shared.notes(),
    words: (id, source = APP) => shared.of(step(id), source),
    tests: (id) => shared.testsFor(step(id), APP),
    enabled: recipe.step.filter((each) => shared.isEnabled(each, APP)).map(({ id }) => id),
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
])("bpkg build gets %j as %j", async ([config, expected]) => {
  expect((await configure(config)).words("bpkg.configure.build").join(" ")).toBe(expected);
});

test("a test package that has variables is named to bpkg once, and still tested", async () => {
  const { tests } = await configure("{ a=1 }+ app-tests");

  expect([tests("bpkg.configure.build"), tests("bpkg.test-separate.test")]).toEqual([[], [TESTS]]);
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

test("with make, each package gets its own variables", async () => {
  const config = "A=1 !B=2 { C=3 }+ ?libz { D=4 }+ app-tests make:E=5 ?sys:libm";
  const { words, overrides, notes } = await configure(config, { recipeName: "make" });

  expect([APP, LIBZ, TESTS].map((source) => words("make.update", source))).toEqual([["A=1", "E=5"], ["C=3"], ["D=4"]]);
  expect(overrides).toEqual(["!B=2"]);
  expect(notes).toEqual(["every step has !B=2 in BUILD2_VAR_OVR"]);
});

test.for([
  ["bpkg", "+bpkg.update.post:a.bx", "does not run the hook bpkg.update.post"],
  ["bpkg", "+bpkg.bindist.debian:", "runs no step that takes it"],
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
