import { setTimeout as sleep } from "node:timers/promises";
import lockfile from "proper-lockfile";
import { hasCode } from "./system-error.js";

/** A lock that its holder has not refreshed for this long may be taken over. */
const STALE_MILLISECONDS = 10_000;
const POLL_MILLISECONDS = 25;

// Exceeding a file size limit raises SIGXFSZ, and proper-lockfile's exit hook would then end the process. With another
// listener present it does not, and the write just fails with EFBIG.
process.on("SIGXFSZ", () => undefined);

export class LockTimeout extends Error {
  override readonly name = "LockTimeout";
}

export interface Lock extends AsyncDisposable {
  /** Aborts if the lock was taken over while this process stalled. Check it before a step that cannot be undone. */
  readonly lost: AbortSignal;
  release(): Promise<void>;
}

/** Takes the lock `<target>.lock`, or resolves to `undefined` if a live process holds it. `target` need not exist. */
export async function tryLock(target: string): Promise<Lock | undefined> {
  const loss = new AbortController();
  try {
    const unlock = await lockfile.lock(target, {
      realpath: false,
      stale: STALE_MILLISECONDS,
      update: STALE_MILLISECONDS / 5,
      onCompromised: (error) => loss.abort(error),
    });
    const release = async (): Promise<void> => {
      if (!loss.signal.aborted) await unlock();
    };
    return { lost: loss.signal, release, [Symbol.asyncDispose]: release };
  } catch (error) {
    if (hasCode(error, "ELOCKED")) return undefined;
    throw error;
  }
}

/** Waits for the lock `<target>.lock`. Waiting is not fair, so callers in one process should queue among themselves. */
export async function acquireLock(target: string, timeoutSeconds: number): Promise<Lock> {
  const deadline = Date.now() + timeoutSeconds * 1000;
  for (;;) {
    const lock = await tryLock(target);
    if (lock) return lock;
    if (Date.now() >= deadline) throw new LockTimeout(`${target}.lock is still held after ${timeoutSeconds} seconds`);
    await sleep(POLL_MILLISECONDS * (0.5 + Math.random()));
  }
}
