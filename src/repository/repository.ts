import { setTimeout as sleep } from "node:timers/promises";
import type { MirrorSetting } from "../config/options/mirrors.js";
import { makeDirectory } from "../fsops/durable.js";
import { acquireLock } from "../fsops/lock.js";
import { messageOf } from "../platform/errors/message.js";
import { GzipCache } from "../platform/http/gzip-cache.js";
import type { Log } from "../platform/log/log.js";
import { IndexFetches } from "./index-fetches.js";
import type { Keys } from "./keys.js";
import { EMPTY, type Snapshot } from "./snapshot.js";
import { SnapshotDraft } from "./snapshot-draft.js";
import { BlockCache } from "./store/blocks.js";
import { Commit } from "./store/commit.js";
import { Layout } from "./store/layout.js";
import { currentGeneration, readSnapshot, salvageSnapshot } from "./store/read.js";
import { WriterDirectory } from "./store/writer-directory.js";

const LOCK_SECONDS = 60;
/** After a commit, listeners and the deletion of old generations wait this long, so that replies go out first. */
const FOLLOW_UP_MILLISECONDS = 30;

/**
 * A function that edits a draft. It must do all its checks before its first edit, because other changes share the
 * draft. It is run again on a newer draft if another process takes over the lock.
 */
export type Change<T> = (draft: SnapshotDraft) => T | Promise<T>;

interface QueuedChange {
  /** Applies the change. Resolves to a function that settles the caller's promise, to be called after the commit. */
  apply(draft: SnapshotDraft): Promise<() => void>;
  fail(error: unknown): void;
  readonly isRepair: boolean;
}

/** Reads and changes a repository's directory, which other processes may be reading and changing too. */
export class Repository {
  readonly layout: Layout;
  readonly fetches = new IndexFetches();
  readonly compressed = new GzipCache();
  private readonly blocks = new BlockCache();
  private known = EMPTY;
  /** The snapshot that this process committed last, which is kept so that it need not be read back from disk. */
  private written = EMPTY;
  private reading: Promise<unknown> = Promise.resolve();
  private nextRead: Promise<Snapshot> | undefined;
  private readonly queue: QueuedChange[] = [];
  private writing: Promise<void> | undefined;
  /** Ends the wait for the lock when every change has been withdrawn, so that it does not hold up a shutdown. */
  private lockWait = new AbortController();
  private followingUp: Promise<void> | undefined;
  private readonly listeners = new Set<() => void>();

  constructor(
    directory: string,
    readonly keys: Keys,
    private readonly log: Log,
    mirrors: readonly MirrorSetting[] = [],
  ) {
    this.layout = new Layout(directory, mirrors);
  }

  /** Returns the repository's state as of this call or later. If nothing has changed, it costs one `readlink`. */
  async current(): Promise<Snapshot> {
    const cached = this.cached();
    if (cached) return cached;
    // A read in progress may have begun before the latest change, so callers wait for the next read and share it.
    this.nextRead ??= this.reading.then(() => {
      this.nextRead = undefined;
      const read = this.read();
      this.reading = read.catch(() => undefined);
      return read;
    });
    return this.nextRead;
  }

  /**
   * Applies a change, and resolves once it is durable and visible to clients. Queued changes share one commit. `signal`
   * withdraws a change that is still waiting, but not one that is being written.
   */
  change<T>(change: Change<T>, signal?: AbortSignal): Promise<T> {
    return this.enqueue(change, false, signal);
  }

  /** Like `change`, but starts from what is left of a damaged index. The change must replace every release. */
  repair<T>(change: Change<T>): Promise<T> {
    return this.enqueue(change, true);
  }

  /** Calls `listener` soon after each change by this process. Returns a function that removes the listener. */
  onChange(listener: () => void): () => void {
    this.listeners.add(listener);
    return () => this.listeners.delete(listener);
  }

  /** Resolves when all queued changes are written and the lock is released. */
  async idle(): Promise<void> {
    await this.writing;
    await this.followingUp;
  }

  private cached(): Snapshot | undefined {
    const generation = currentGeneration(this.layout);
    if (generation !== "" && generation === this.written.generation) this.known = this.written;
    return generation === this.known.generation ? this.known : undefined;
  }

  private async read(): Promise<Snapshot> {
    this.known = this.cached() ?? (await readSnapshot(this.layout, this.known));
    return this.known;
  }

  private enqueue<T>(change: Change<T>, isRepair: boolean, signal?: AbortSignal): Promise<T> {
    return new Promise((resolve, reject) => {
      signal?.throwIfAborted();
      const apply = async (draft: SnapshotDraft): Promise<() => void> => {
        const { edits } = draft;
        try {
          signal?.throwIfAborted();
          const result = await change(draft);
          return () => resolve(result);
        } catch (error) {
          // A change that fails after an edit has corrupted the shared draft, so the whole batch must fail.
          if (draft.edits !== edits) throw error;
          return () => reject(error);
        }
      };
      const queued = { apply, fail: reject, isRepair };
      this.queue.push(queued);
      signal?.addEventListener("abort", () => this.withdraw(queued, signal.reason), { once: true });
      this.writing ??= this.drain();
    });
  }

  private withdraw(queued: QueuedChange, reason: unknown): void {
    const index = this.queue.indexOf(queued);
    if (index < 0) return;
    this.queue.splice(index, 1);
    queued.fail(reason);
    if (this.queue.length === 0) this.lockWait.abort();
  }

  private async drain(): Promise<void> {
    do {
      this.lockWait = new AbortController();
      const { signal } = this.lockWait;
      try {
        await makeDirectory(this.layout.generations);
        const lock = await acquireLock(this.layout.lockTarget, LOCK_SECONDS, { signal });
        await this.writeNextBatch();
        await lock.release().catch((error) => this.reportLeftovers(error));
      } catch (error) {
        if (!signal.aborted) for (const queued of this.queue.splice(0)) queued.fail(error);
      }
    } while (this.queue.length > 0);
    this.writing = undefined;
  }

  /** Writes the queued changes as one batch. A repair starts from another snapshot, so it is written alone. */
  private async writeNextBatch(): Promise<void> {
    const repair = this.queue.findIndex((queued) => queued.isRepair);
    const batch = this.queue.splice(0, repair < 0 ? this.queue.length : Math.max(repair, 1));
    try {
      if (!(await this.write(batch))) this.queue.unshift(...batch);
    } catch (error) {
      for (const queued of batch) queued.fail(error);
    }
  }

  /** Commits a batch and settles its promises. Resolves to `false`, with nothing changed, if the lock was lost. */
  private async write(batch: readonly QueuedChange[]): Promise<boolean> {
    const writerDirectory = await WriterDirectory.claim(this.layout.writerDirectories);
    try {
      const settlers: (() => void)[] = [];
      let commit: Commit | undefined;
      try {
        const base = batch[0]?.isRepair ? await salvageSnapshot(this.layout) : await this.current();
        const draft = new SnapshotDraft(base, this.layout, writerDirectory);
        for (const queued of batch) settlers.push(await queued.apply(draft));
        if (draft.edits > 0) commit = await this.commit(draft, writerDirectory);
        else if (writerDirectory.isRevoked) return false;
      } catch (error) {
        if (writerDirectory.isRevoked) return false;
        throw error;
      }
      await commit?.finish();
      for (const settle of settlers) settle();
      if (commit) this.followUp(commit);
      return true;
    } finally {
      await writerDirectory.remove().catch((error) => this.reportLeftovers(error));
    }
  }

  private async commit(draft: SnapshotDraft, writerDirectory: WriterDirectory): Promise<Commit> {
    const key = draft.certificate === undefined ? undefined : await this.keys.find(draft.certificate);
    const commit = new Commit(this.layout, writerDirectory, draft);
    try {
      await commit.prepare(key, this.blocks);
      this.written = commit.snapshot;
      await this.fetches.replace(draft.base.generation, () => commit.switchOver());
    } catch (error) {
      // A network file system can report that a rename failed although it took place, so check before undoing.
      if (currentGeneration(this.layout) === commit.snapshot.generation) return commit;
      await commit.abandon().catch((cause) => this.reportLeftovers(cause));
      throw error;
    }
    return commit;
  }

  private followUp(commit: Commit): void {
    const earlier = this.followingUp;
    this.followingUp = sleep(FOLLOW_UP_MILLISECONDS).then(async () => {
      for (const listener of this.listeners) listener();
      await earlier;
      await commit.dropOldGenerations().catch((error) => this.reportLeftovers(error));
    });
  }

  private reportLeftovers(error: unknown): void {
    this.log.warning(`could not clean up in ${this.layout.root}: ${messageOf(error)}`);
  }
}
