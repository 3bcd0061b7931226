import { setTimeout as sleep } from "node:timers/promises";
import { sha256 } from "../../fsops/sha256.js";
import type { SourceCache } from "../../sources/cache.js";
import type { CacheStore } from "./store.js";

const FOLDER = "sources";
/** A build waits no longer than this for another's download, so that a slow one cannot use up its `fetch-seconds`. */
const LONGEST_WAIT_MILLISECONDS = 30_000;

/** Maps the key of each download that is running in an agent to a promise of its end. */
export type RunningDownloads = Map<string, Promise<unknown>>;

/** One build's use of the downloads that the agent keeps. */
export class CachedSources implements SourceCache {
  /** The locations whose files came from the cache, wholly or in part. */
  readonly used = new Set<string>();

  constructor(
    private readonly store: CacheStore,
    private readonly running: RunningDownloads,
    private readonly mayWrite: boolean,
  ) {}

  restore(key: string, file: string): Promise<boolean> {
    return this.store.restore(FOLDER, sha256(key), file);
  }

  async save(key: string, file: string): Promise<void> {
    if (this.mayWrite) await this.store.save(FOLDER, sha256(key), file);
  }

  inTurn<T>(key: string, signal: AbortSignal | undefined, work: () => Promise<T>): Promise<T> {
    const earlier = this.running.get(key);
    const turn =
      earlier && Promise.race([earlier, sleep(LONGEST_WAIT_MILLISECONDS, undefined, { signal, ref: false })]);
    // An abort only ends the wait, so that `work` reports it in its usual way.
    const result = Promise.resolve(turn).then(work, work);
    const end: Promise<unknown> = Promise.allSettled([result]).then(
      () => this.running.get(key) === end && this.running.delete(key),
    );
    this.running.set(key, end);
    return result;
  }

  noteUse(location: string): void {
    this.used.add(location);
  }
}
