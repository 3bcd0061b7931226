import fs from "node:fs";
import { expect, test } from "vitest";
import { removeTree } from "../../src/sandbox/remove-tree.js";
import { scratchDirectory } from "../support/scratch.js";

test("removes a tree with odd names, and follows no link in it or to it", async () => {
  const home = scratchDirectory({ "kept/file": "", "tree/deep/er/file": "" });
  fs.writeFileSync(Buffer.from(`${home}/tree/deep/\xff`, "latin1"), "");
  fs.symlinkSync(`${home}/kept`, `${home}/tree/inner-link`);
  fs.symlinkSync(`${home}/kept`, `${home}/outer-link`);

  for (const name of ["tree", "outer-link", "absent"]) await removeTree(`${home}/${name}`);

  expect(fs.readdirSync(home, { recursive: true })).toEqual(["kept", "kept/file"]);
});
