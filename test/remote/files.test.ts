import fs from "node:fs";
import { buffer } from "node:stream/consumers";
import { execa } from "execa";
import { expect, test } from "vitest";
import { selectFiles } from "../../src/remote/files/select-files.js";
import { writeZip } from "../../src/remote/files/write-zip.js";
import { needs } from "../support/needs.js";
import { scratchDirectory } from "../support/scratch.js";

const FILES = ["a.c", ".git/HEAD", "dist/p.tar.gz", "dist/old/p.tar.gz", "out/x.o", "out/deep/y.tmp", "f (1)+.c"];
const treeOf = () => scratchDirectory(Object.fromEntries(FILES.map((name) => [name, name])));

async function select(root, include, exclude = []) {
  const found = await selectFiles({ root }, { include, exclude }, 100);
  return found
    .filter(({ status }) => !status.isDirectory())
    .map(({ name, linkTarget }) => (linkTarget ? `${name}>${linkTarget}` : name));
}

test.for([
  [["**/*"], [".git/**", "dist", "out/"], ["a.c", "f (1)+.c"]],
  [["."], [".git", "*.c", "*.gz"], ["out/deep/y.tmp", "out/x.o"]],
  [["out/**"], ["**/*.tmp"], ["out/x.o"]],
  [["./out"], [], ["out/deep/y.tmp", "out/x.o"]],
  [["dist/*.tar.gz"], [], ["dist/p.tar.gz"]],
  [["**/*.{o,tmp}"], [], ["out/deep/y.tmp", "out/x.o"]],
  [["[!f].?"], [], ["a.c"]],
  [["f (1)+.c"], [], ["f (1)+.c"]],
  [["*.c"], ["f (*"], ["a.c"]],
  [["? (1)+.*"], [], ["f (1)+.c"]],
  [["nothing/**"], [], []],
  [[], [], []],
])("%j without %j", async ([include, exclude, expected]) => {
  expect(await select(treeOf(), include, exclude)).toEqual(expected);
});

test("a link stays a link, unless the patterns overlook its target", async () => {
  const root = treeOf();
  const links = {
    "out/near": "x.o",
    "out/far": "../a.c",
    "out/gone": "none",
    "out/git": "../.git",
    latest: "dist/old",
  };
  for (const [name, target] of Object.entries(links)) fs.symlinkSync(target, `${root}/${name}`);
  expect(await select(root, ["out/**", "latest/*.gz"], [".git", "*.tmp"])).toEqual([
    ...["latest/p.tar.gz", "out/far", "out/git>../.git", "out/gone>none", "out/near>x.o", "out/x.o"],
  ]);
});

test("refuses circles, too many files and patterns that would never finish", async () => {
  const root = scratchDirectory({ "a/b/file": "", ["a".repeat(200)]: "" });
  fs.symlinkSync("self", `${root}/self`);
  fs.symlinkSync("..", `${root}/a/b/up`);
  await expect(select(root, ["self"])).rejects.toThrow(/in a circle/);
  await expect(select(root, ["a/b"])).rejects.toThrow(/a directory that holds it/);
  await expect(selectFiles({ root }, { include: ["a"], exclude: [] }, 2)).rejects.toThrow(/more than 2 files/);
  await expect(select(root, [`${"*a".repeat(20)}b`])).rejects.toThrow(/too many wildcards/);
});

test("unzip reads an archive of more than 65,535 entries", async (context) => {
  needs(context, "unzip");
  const root = scratchDirectory({ "folder/file": "" });
  const status = fs.statSync(`${root}/folder`);
  const files = Array.from({ length: 65_540 }, (_, index) => ({ name: `d${index}`, file: root, status }));
  fs.writeFileSync(`${root}/many.zip`, await buffer(writeZip(files)));
  expect((await execa("unzip", ["-Z", "-t", `${root}/many.zip`])).stdout).toMatch(/^65540 files/);
});
