import { statfs } from "node:fs/promises";
import { setTimeout as sleep } from "node:timers/promises";
import { type ProgramResult, runProgram } from "../platform/process/run.js";
import { IdMapping } from "./id-mapping.js";
import { SandboxError, SYSTEM_PATH } from "./options.js";

const POLL_MILLISECONDS = 200;
/** The pause between two measurements is at least this long, and grows with the time that one takes. */
const MIN_PAUSE_MILLISECONDS = 2000;
const PAUSE_PER_MEASURING_TIME = 20;

/** Runs `du` as the root of a user namespace, who can read closed directories and those of a container's users. */
async function duAsOwner(args: readonly string[], signal: AbortSignal | undefined): Promise<ProgramResult> {
  using ids = await IdMapping.open();
  const [program = "", ...prefix] = ids.hasManyIds ? ids.enter : ["unshare", "--map-root-user", "--"];
  return await runProgram(program, [...prefix, "du", ...args], { signal });
}

/** The disk space that a directory takes. Links are not followed, and a file with several names counts once. */
export async function diskUsage(directory: string, signal?: AbortSignal): Promise<number> {
  const args = ["-skH", "--", directory];
  const plain = await runProgram("du", args, { signal, env: { PATH: `${SYSTEM_PATH}:${process.env.PATH}` } });
  // `du` also fails if a file vanishes under it, but it still prints the total of what it could read.
  const privileged = plain.failure ? await duAsOwner(args, signal).catch(() => undefined) : undefined;
  const totals = [plain, privileged].flatMap((run) => /^\d+/.exec(run?.stdout.toString() ?? "")?.[0] ?? []);
  if (totals.length === 0) {
    throw new SandboxError(`cannot measure the work directory: du ${plain.failure}: ${plain.stderr.trim()}`);
  }
  return Math.max(...totals.map(Number)) * 1024;
}

async function freeBytes(directory: string): Promise<number> {
  const { bfree, bsize } = await statfs(directory);
  return bfree * bsize;
}

/** Waits for `milliseconds`, or until the file system has lost more than `room` bytes of free space. */
async function pause(directory: string, milliseconds: number, room: number, signal: AbortSignal): Promise<void> {
  const end = performance.now() + milliseconds;
  let free = await freeBytes(directory);
  for (let lost = 0; lost <= room && performance.now() < end; ) {
    await sleep(POLL_MILLISECONDS, undefined, { signal });
    const before = free;
    free = await freeBytes(directory);
    lost += Math.max(before - free, 0);
  }
}

/**
 * Resolves to `true` once a directory takes more than `maxBytes`, or to `false` when `signal` aborts. Only root can set
 * a quota, so this measures again and again. That is costly for a large tree, so in between it watches the file
 * system's free space, which shows at once that something writes fast.
 */
export async function watchDiskUsage(directory: string, maxBytes: number, signal: AbortSignal): Promise<boolean> {
  let used = 0;
  let measuringTime = 0;
  while (used <= maxBytes && !signal.aborted) {
    try {
      const milliseconds = Math.max(MIN_PAUSE_MILLISECONDS, measuringTime * PAUSE_PER_MEASURING_TIME);
      await pause(directory, milliseconds, maxBytes - used, signal);
      const start = performance.now();
      used = await diskUsage(directory, signal);
      measuringTime = performance.now() - start;
    } catch {
      // A busy machine may fail to start `du`. If that lasts, the measurement at the end of the run reports it.
      await sleep(MIN_PAUSE_MILLISECONDS, undefined, { signal }).catch(() => undefined);
    }
  }
  return used > maxBytes;
}
