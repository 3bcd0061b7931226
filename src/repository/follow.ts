import { messageOf } from "../platform/errors/message.js";
import type { Log } from "../platform/log/log.js";
import type { Repository } from "./repository.js";
import { type Differences, differences, EMPTY, type Snapshot } from "./snapshot.js";

/** How soon a change by another process is noticed, and a failed call repeated. */
const POLL_MILLISECONDS = 1000;

interface ReleaseChanges extends Differences {
  /** Set on the first call: `added` is then everything, and what is not in it has been removed. */
  readonly complete: boolean;
}

/**
 * Tells `apply` what the repository holds, and from then on what changes, whichever process changed it. Calls do not
 * overlap, and the news of one that throws comes again. Apply `removed` before `added`: a release that `reindex`
 * altered is in both. Returns a function that stops following.
 */
export function followReleases(
  repository: Repository,
  log: Log,
  apply: (changes: ReleaseChanges) => Promise<void>,
): () => Promise<void> {
  let applied: Snapshot | undefined;
  let lastFailure: string | undefined;
  let running: Promise<void> | undefined;

  async function catchUp(): Promise<void> {
    try {
      for (let now = await repository.current(); now !== applied && !isStopped; now = await repository.current()) {
        const changes = { ...differences(applied ?? EMPTY, now), complete: applied === undefined };
        if (changes.complete || changes.added.length + changes.removed.length > 0) await apply(changes);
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
