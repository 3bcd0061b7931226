import { messageOf } from "../platform/errors/message.js";
import type { Log } from "../platform/log/log.js";
import type { Repository } from "./repository.js";
import { type Differences, differences, EMPTY, type Snapshot } from "./snapshot.js";

/** How soon a change by another process is noticed, and a failed call repeated. */
const POLL_MILLISECONDS = 1000;

export interface ReleaseNews extends Differences {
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
  apply: (news: ReleaseNews) => Promise<void>,
): () => Promise<void> {
  let told: Snapshot | undefined;
  let lastFailure: string | undefined;
  let running: Promise<void> | undefined;

  async function catchUp(): Promise<void> {
    try {
      for (let now = await repository.current(); now !== told && !isStopped; now = await repository.current()) {
        const news = { ...differences(told ?? EMPTY, now), complete: told === undefined };
        if (news.complete || news.added.length + news.removed.length > 0) await apply(news);
        told = now;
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
