import { expect, test } from "vitest";
import { canonicalTarget } from "../../src/build2/target.js";
import { parseBuildtab } from "../../src/builds/buildtab.js";

test("a buildtab is read as editors save it", () => {
  const text = `\ufeff# machines\r\n\r\n linux*\tlinux-O3 x86_64-pc-linux-gnu/lean "all gcc-12:gcc" a="b c" ~'^W ' -x: \r\n* other i686-linux gcc:cc`;

  const buildtab = parseBuildtab(text, "buildtab");

  const config = buildtab.find("x86_64-linux-gnu", "linux-O3");
  expect(config).toEqual({
    machinePattern: "linux*",
    name: "linux-O3",
    target: "x86_64-linux-gnu",
    environment: "lean",
    classes: ["all", "gcc-12"],
    arguments: ['a="b c"', "-x:"],
    warningRegexes: ["'^W '"],
  });
  expect(buildtab.classes).toEqual(["all", "gcc-12", "gcc", "cc"]);
  expect(["cc", "default"].map((name) => buildtab.belongs(config, name))).toEqual([true, false]);
});

test.for([
  ["* b x-y", "expected MACHINE-PATTERN"],
  ['* b x-y ""', "expected MACHINE-PATTERN"],
  ["* a x-y all", "duplicate configuration a"],
  ["* b/c x-y all", "invalid configuration name"],
  ["* b linux all", "invalid target 'linux'"],
  ["* b x-y/ all", "empty environment"],
  ["* b x-y none", "the class 'none' is reserved"],
  ["* b x-y -gcc", "invalid class name '-gcc'"],
  ["* b x-y gcc:other", "the class 'gcc' already has the base 'cc'"],
  ["* b x-y cc:gcc", "the class 'cc' would inherit from itself"],
  ['* b x-y "all', "unterminated"],
  ["* b x-y all ~'warning (C4'", "invalid warning expression: /warning (C4/"],
  ["* b x-y all ~ warning", "empty warning expression"],
  ["* b x-y all # why", "invalid argument '#'"],
])("the line %j is refused", ([line, message]) => {
  expect(() => parseBuildtab(`* a x-y gcc:cc\n${line}\n`, "tab")).toThrow(`tab:2: ${message}`);
});

test.for([
  ["x86_64-unknown-linux-gnu", "x86_64-linux-gnu"],
  ["arm64-apple-darwin22.5.0", "aarch64-apple-darwin22.5.0"],
  ["x86_64-microsoft-win32-msvc14.3", "x86_64-microsoft-win32-msvc14.3"],
  ["x86_64-w64-windows-gnu", "x86_64-w64-mingw32"],
  ["x86_64--netbsd", "x86_64-netbsd"],
  ["wasm32-emscripten", "wasm32-emscripten"],
  ["a-b-c-d-e", undefined],
  ["x86_64-", undefined],
])("the target %s is spelled %s", ([text, canonical]) => {
  expect(canonicalTarget(text)).toBe(canonical);
});
