import fs from "node:fs";
import { expect, test } from "vitest";
import { makeDirectory, removeAtomically, renameIfFree, replaceFile } from "../../src/fsops/durable.js";
import { acquireLock, LockTimeout, tryLock } from "../../src/fsops/lock.js";
import { sharedFlush } from "../../src/fsops/shared-flush.js";
import { scratchDirectory } from "../support/scratch.js";

test("replacing a file leaves no temporary file, also when it fails", async () => {
  const directory = scratchDirectory({ file: "old", "folder/inner": "" });
  await replaceFile(`${directory}/file`, "new");
  await expect(replaceFile(`${directory}/folder`, "new")).rejects.toThrow(/EISDIR/);
  expect(fs.readFileSync(`${directory}/file`, "utf8")).toBe("new");
  expect(fs.readdirSync(directory)).toEqual(["file", "folder"]);
});

test("one of several renames to a name wins", async () => {
  const directory = scratchDirectory({ "a/file": "", "b/file": "", "c/file": "" });
  const won = await Promise.all(["a", "b", "c"].map((name) => renameIfFree(`${directory}/${name}`, `${directory}/z`)));
  expect(won.sort()).toEqual([false, false, true]);
  await removeAtomically(`${directory}/z`);
  expect(fs.readdirSync(directory)).toHaveLength(2);
});

test("a failed shared flush does not fail the next", async () => {
  const directory = `${scratchDirectory()}/later`;
  const flush = sharedFlush(directory);
  await expect(flush()).rejects.toThrow(/ENOENT/);
  fs.mkdirSync(directory);
  await expect(flush()).resolves.toBeUndefined();
});

test("a lock excludes others until it is released", async () => {
  const target = `${scratchDirectory()}/thing`;
  {
    await using _held = await acquireLock(target, 1);
    expect(await tryLock(target)).toBeUndefined();
    await expect(acquireLock(target, 0.1)).rejects.toThrow(LockTimeout);
  }
  await using again = await tryLock(target);
  expect(again.lost.aborted).toBe(false);
});

test("making a directory under /proc fails instead of looping", async () => {
  await expect(makeDirectory("/proc/none/here")).rejects.toThrow(/ENOENT/);
});
