import MarkdownIt from "markdown-it";
import { expect, test } from "vitest";
import { annotationsOf } from "../../../src/forges/github/annotations.js";
import { quote } from "../../../src/forges/github/markdown.js";

const FILES = [
  "buildfile",
  "config.h",
  "libhello/buildfile",
  "libhello/src/hello.cxx",
  "libhello/src/main.cxx",
  "tool/src/main.cxx",
];

test.for([
  ["/sources/fetched-1/libhello/src/hello.cxx", "libhello/src/hello.cxx"],
  ["/sources/fetched-1/libhello/buildfile", "libhello/buildfile"],
  ["../libhello-1.0.0-a.0.20300102010405.abcdef123456/src/main.cxx", "libhello/src/main.cxx"],
  ["libhello-1.0.0/buildfile", "libhello/buildfile"],
  ["C:\\tmp\\build\\libhello-1.0.0\\src\\..\\src\\hello.cxx", "libhello/src/hello.cxx"],
  ["./src/hello.cxx", "libhello/src/hello.cxx"],
  ["src/main.cxx", "libhello/src/main.cxx"],
  ["libother-2.0.0/buildfile", undefined],
  ["libhello-1.0.0/generated/config.h", undefined],
  ["/usr/include/zlib/config.h", undefined],
  ["generated.cxx", undefined],
])("an error in %s is put on %s", ([file, path]) => {
  const build = { name: "libhello", outcome: "failed" };
  const problem = { text: `${file}:3: error: no`, source: { file, line: 3 } };
  expect(annotationsOf([{ build, problem }], FILES).map((each) => each.path)).toEqual(path ? [path] : []);
});

test.for(["\n# a", "a\r<b>", "```\n[a](b)\n\n@c"])("%j stays text in a summary", (text) => {
  const tokens = new MarkdownIt({ html: true }).parse(quote(text), {});
  expect(tokens.map(({ type }) => type)).toEqual(["code_block"]);
});
