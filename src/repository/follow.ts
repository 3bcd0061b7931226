import { messageOf } from "../platform/errors/message.js";
import type { Log } from "../platform/log/log.js";
import type { Repository } from "./repository.js";
import { type Differences, differences, EMPTY, type Snapshot } from "./snapshot.js";

/** The repository is polled this often, to notice other processes' changes and to retry a failed `apply`. */
const POLL_MILLISECONDS = 1000;

interface ReleaseChanges extends Differences {
  /** True on the first call, when `added` lists every release, so that any release missing from it was removed. */
  readonly complete: boolean;
}

/**
 * Calls `apply` with all releases, and then with each change made by any process, which may affect no release.
 * Calls never overlap, and if one throws, its changes are passed again. Handle `removed` before `added`, because a
 * release that `reindex` altered is in both. Returns a function that stops the calls.
 */
export function followReleases(
  repository: Pick<Repository, "current" | "onChange">,
  log: Log,
  apply: (changes: ReleaseChanges) => Promise<void>,
): () => Promise<void> {
  let applied: Snapshot | undefined;
  let lastFailure: string | undefined;
  let running: Promise<void> | undefined;

  async function catchUp(): Promise<void> {
    try {
      for (let now = await repository.current(); now !== applied && !isStopped; now = await repository.current()) {
        await apply({ ...differences(applied ?? EMPTY, now), complete: applied === undefined });
        applied = now;
        lastFailure = undefined;
      }
    } catch (error) {
      if (messageOf(error) !== lastFailure) log.error(`cannot follow published packages: ${messageOf(error)}`);
      lastFailure = messageOf(error);
    }
  }
  function wake(): void {
    running ??= catchUp().finally(() => {
      running = undefined;
    });
  }

  let isStopped = false;
  const timer = setInterval(wake, POLL_MILLISECONDS).unref();
  const unsubscribe = repository.onChange(wake);
  wake();
  return async () => {
    isStopped = true;
    clearInterval(timer);
    unsubscribe();
    await running;
  };
}
