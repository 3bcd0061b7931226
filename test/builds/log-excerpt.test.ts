import { Readable } from "node:stream";
import { expect, test } from "vitest";
import { excerptOf } from "../../src/builds/logs/excerpt.js";
import { problemIn } from "../../src/builds/logs/problem.js";

function inChunks(text, size) {
  const bytes = Buffer.from(text);
  return Readable.from(
    Array.from({ length: Math.ceil(bytes.length / size) }, (_, index) =>
      bytes.subarray(index * size, (index + 1) * size),
    ),
  );
}

test.for([
  ["error: unable to update", "error"],
  ["gear.cxx:3:5: error: expected ';'", "error"],
  ["gear.cxx:1:10: fatal error: cog.hxx: No such file", "error"],
  ["gear.cxx(3): error C2143: syntax error", "error"],
  ["LINK : fatal error LNK1104: cannot open file", "error"],
  ["gear.cxx:(.text+0x5): undefined reference to `turn()'", "error"],
  ["\x1b[1mgear.cxx:3:5: \x1b[31merror: \x1b[0mno", "error"],
  ["gear.cxx:3:5: warning: unused variable", "warning"],
  ["gear.cxx(3): warning C4101: unreferenced", "warning"],
  ["g++ -Werror -c error.cxx", undefined],
  ["gear.cxx:3:5: note: in std::error::what", undefined],
  ["c++ libgear/cxx{error} -> libgear/obje{error}", undefined],
])("%j is %s", async ([line, severity]) => {
  expect((await excerptOf(inChunks(line, 100), undefined)).lines[0].severity).toBe(severity);
});

test("lines and characters may span chunks", async () => {
  const { lines } = await excerptOf(inChunks(`Grüße 🙂\r\n\n${"x".repeat(5000)}\nend`, 3), undefined);
  expect(lines.map(({ text }) => text)).toEqual(["Grüße 🙂", "", `${"x".repeat(2000)}…`, "end"]);
});

test("a long log keeps its start, its end and what is around the first error", async () => {
  const log = Array.from({ length: 10_000 }, (_, index) => ([4999, 7999].includes(index) ? "error: no" : "fine")).join(
    "\n",
  );
  const { lines, found } = await excerptOf(inChunks(log, 4096), "error");
  const numbers = lines.map(({ number }) => number);
  const edges = numbers.filter(
    (number, index) => numbers[index - 1] !== number - 1 || numbers[index + 1] !== number + 1,
  );
  expect(found.number).toBe(5000);
  expect(edges).toEqual([1, 300, 4800, 5200, 9301, 10_000]);
});

test.for([
  ["/src/my gear/gear.cxx:3:5: error: no", { file: "/src/my gear/gear.cxx", line: 3, column: 5 }],
  ["buildfile:12: error: no", { file: "buildfile", line: 12 }],
  ["C:\\src\\gear.cxx(7,2): error C2065: no", { file: "C:\\src\\gear.cxx", line: 7, column: 2 }],
  ["error: unable to reach host:80: refused", undefined],
  ["gear.cxx:(.text+0x5): undefined reference to `f'", undefined],
])("the first error %s names its source", async ([text, source]) => {
  const problem = problemIn(await excerptOf(inChunks(`ok\n${text}\n`, 9), "error"), { severity: "error" });
  expect([problem.line, problem.source]).toEqual([2, source]);
});
