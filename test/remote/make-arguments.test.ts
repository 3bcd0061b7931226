import fs from "node:fs";
import { expect, test } from "vitest";
import { checkMakeArguments } from "../../src/remote/apis/commands/make-arguments.js";
import { scratchDirectory } from "../support/scratch.js";

function check(line, cwd = "", env = {}) {
  const root = scratchDirectory({ "a/b/Makefile": "" });
  fs.symlinkSync("../..", `${root}/a/b/top`);
  return () => checkMakeArguments({ root }, cwd, line.split(" "), env);
}

test.for([
  ...["-C ..", "-C..", "-C /", "-kC ..", "-skC..", "--directory ..", "--directory=..", "--dir ..", "--di=.."],
  ...[
    "-f ../m",
    "-f../m",
    "-f /m",
    "-rf ../m",
    "--file ../m",
    "--file=../m",
    "--f ../m",
    "--makefile=../m",
    "--mak ../m",
  ],
  ...["-C ~", "-f ~root/m", "-f ./~/m", "all -C ..", "-j -C ..", "--jobs -C ..", "--debug -C ..", "-O -C .."],
  ...["-C a -C .. -C ..", "-C a/b/top/..", "-f ../m -C a -C ..", "-C missing/../..", "-C ../x/a"],
  ...["-o -Ca -C ..", "--old -Ca -C ..", "-W -- -C ..", "--eval -- -C .."],
])("refuses make %s", (line) => {
  expect(check(line)).toThrow(/must be relative and stay inside the source tree/);
});

test.for([
  ...["-j4 all", "-C a", "-C a -C ..", "-C a/b/top", "-f ../m -C a", "-f -", "-C missing", "-C"],
  ...["CFLAGS=-C/x", "-- -C/x", "-I /usr/include", "-I/usr/Conf", "-o -C/x", "--eval=-C/x", "-Oforget"],
])("accepts make %s", (line) => {
  expect(check(line)).not.toThrow();
});

test("counts from the working directory", () => {
  expect(check("-C ../..", "a/b")).not.toThrow();
  expect(check("-C ../..", "a")).toThrow();
});

test.for(["MAKEFLAGS", "GNUMAKEFLAGS"])("looks into %s", (name) => {
  expect(check("all", "", { [name]: "kC .." })).toThrow();
  expect(check("all", "", { [name]: "-j2 --file=/m" })).toThrow();
  expect(check("all", "", { [name]: "CC=/usr/bin/cc -j2" })).not.toThrow();
});
