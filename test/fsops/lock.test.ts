import { spawn } from "node:child_process";
import { once } from "node:events";
import fs from "node:fs";
import path from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { tryLock } from "../../src/fsops/lock.js";
import { thisProcess } from "../../src/platform/process/identity.js";
import { scratchDirectory } from "../support/scratch.js";

const built = (file) => JSON.stringify(new URL(`../../dist/${file}.js`, import.meta.url).href);
/** Tries three times at once for each lock that it is sent, keeps what it gets, and answers how many that is. */
const CONTENDER = `
  import { tryLock } from ${built("fsops/lock")};
  import { thisProcess } from ${built("platform/process/identity")};
  process.on("message", async (target) => {
    const locks = await Promise.all([1, 2, 3].map(() => tryLock(target, thisProcess())));
    process.send(locks.filter(Boolean).length);
  });`;

function contender() {
  const child = spawn(process.execPath, ["--input-type=module", "-e", CONTENDER], { stdio: [0, 1, 2, "ipc"] });
  const exited = once(child, "exit");
  const stop = (signal = "SIGKILL") => child.kill(signal) && exited;
  onTestFinished(() => stop());
  return { stop, take: async (target) => child.send(target) && (await once(child, "message"))[0] };
}

/** Makes a lock look as if its holder had stalled or crashed long ago. */
function age(target) {
  for (const name of ["", ...fs.readdirSync(`${target}.lock`)]) fs.utimesSync(path.join(`${target}.lock`, name), 0, 0);
}

test("processes that race for a stale lock never both get it", async () => {
  const directory = scratchDirectory();
  const contenders = [contender(), contender(), contender(), contender()];
  const holders = [];
  for (let round = 0; round < 300; round++) {
    const target = path.join(directory, String(round));
    // The first release leaves an empty directory.
    fs.mkdirSync(path.join(`${target}.lock`, round % 2 ? "crashed_.lock" : ""), { recursive: true });
    age(target);
    const counts = await Promise.all(contenders.map(({ take }) => take(target)));
    const count = counts.reduce((sum, each) => sum + each);
    // Contenders that see each other may all step back, and must then leave the lock free.
    holders.push(count || (await contenders[0].take(target)));
  }
  await Promise.all(contenders.map(({ stop }) => stop()));

  expect(new Set(holders)).toEqual(new Set([1]));
});

test("a holder that has lost the lock can neither change files nor free the next holder's lock", async () => {
  const directory = scratchDirectory({ kept: "text" });
  const [target, kept, moved] = ["target", "kept", "moved"].map((name) => path.join(directory, name));
  const stalled = await tryLock(target);
  age(target);
  const next = await tryLock(target);

  await expect(stalled.remove(kept)).rejects.toThrow("was taken over");
  await expect(stalled.rename(kept, moved)).rejects.toThrow("was taken over");
  await stalled.release();

  expect([stalled.isHeld, next.isHeld, await tryLock(target)]).toEqual([false, true, undefined]);
  await next.rename(kept, moved);
  expect(fs.readFileSync(moved, "utf8")).toBe("text");
  await next.remove(moved);
  await next.release();
  expect(fs.readdirSync(directory)).toEqual([]);
});

test("a lock with an owner stays with a running process, and is free as soon as that has ended", async () => {
  const directory = scratchDirectory();
  const [old, fresh] = ["old", "fresh"].map((name) => path.join(directory, name));
  const holder = contender();
  expect([await holder.take(old), await holder.take(fresh)]).toEqual([1, 1]);
  age(old);
  expect(await tryLock(old, thisProcess())).toBeUndefined();

  await holder.stop();

  await using lock = await tryLock(fresh, thisProcess());
  expect(lock.isHeld).toBe(true);
});

test("a process that is told to end leaves no lock behind", async () => {
  const directory = scratchDirectory();
  const holder = contender();
  expect(await holder.take(path.join(directory, "target"))).toBe(1);
  await holder.stop("SIGTERM");
  expect(fs.readdirSync(directory)).toEqual([]);
});

test("the lock of a running process of the first release is respected", async () => {
  const target = path.join(scratchDirectory(), "target");
  fs.mkdirSync(`${target}.lock`);
  expect(await tryLock(target)).toBeUndefined();
});

test("a lock belongs to the owner of its directory, even if root takes it", async () => {
  const directory = scratchDirectory();
  if (process.getuid() === 0) fs.chownSync(directory, 65534, 65534);
  await using _lock = await tryLock(path.join(directory, "target"));
  expect(fs.statSync(path.join(directory, "target.lock")).uid).toBe(fs.statSync(directory).uid);
});
