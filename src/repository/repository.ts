import { setTimeout as sleep } from "node:timers/promises";
import { makeDirectory } from "../fsops/durable.js";
import { acquireLock } from "../fsops/lock.js";
import { unlessMissing } from "../fsops/system-error.js";
import { messageOf } from "../platform/errors/message.js";
import type { Log } from "../platform/log/log.js";
import type { Keys } from "./keys.js";
import { EMPTY, type Snapshot } from "./snapshot.js";
import { SnapshotDraft } from "./snapshot-draft.js";
import { Commit } from "./store/commit.js";
import { Layout } from "./store/layout.js";
import { currentGeneration, readSnapshot, salvageSnapshot } from "./store/read.js";
import { WriterDirectory } from "./store/writer-directory.js";

const LOCK_SECONDS = 60;
/** Deleting the old index and queueing builds wait this long, so that the replies get the disk first. */
const FOLLOW_UP_MILLISECONDS = 30;

/** Checks first and edits last. It runs again, on a newer draft, if another process got in between. */
export type Change<T> = (draft: SnapshotDraft) => T | Promise<T>;

interface QueuedChange {
  /** Resolves to what tells the caller the outcome. */
  apply(draft: SnapshotDraft): Promise<() => void>;
  fail(error: unknown): void;
  readonly isRepair: boolean;
}

/** A repository's directory, which other processes may be reading and changing too. */
export class Repository {
  readonly layout: Layout;
  private known = EMPTY;
  /** What this process is about to make current, so that it need not read it back. */
  private written = EMPTY;
  private reading: Promise<unknown> = Promise.resolve();
  private nextRead: Promise<Snapshot> | undefined;
  private readonly queue: QueuedChange[] = [];
  private writing: Promise<void> | undefined;
  private followingUp: Promise<void> | undefined;
  private readonly listeners = new Set<() => void>();

  constructor(
    directory: string,
    readonly keys: Keys,
    private readonly log: Log,
  ) {
    this.layout = new Layout(directory);
  }

  /** The state on disk, as of this call or later. Without a change it costs one `readlink`. */
  async current(): Promise<Snapshot> {
    const cached = this.cached();
    if (cached) return cached;
    // A read that is under way may have begun before the change, so callers share the one after it.
    this.nextRead ??= this.reading.then(() => {
      this.nextRead = undefined;
      const read = this.read();
      this.reading = read.catch(() => undefined);
      return read;
    });
    return this.nextRead;
  }

  /** Resolves once the change is on disk and clients see it. Changes that wait together share one index write. */
  change<T>(change: Change<T>): Promise<T> {
    return this.enqueue(change, false);
  }

  /** As `change`, from whatever is left of a damaged index. The change must replace every release. */
  repair<T>(change: Change<T>): Promise<T> {
    return this.enqueue(change, true);
  }

  /** Calls `listener` soon after each change by this process. Returns a function that stops that. */
  onChange(listener: () => void): () => void {
    this.listeners.add(listener);
    return () => this.listeners.delete(listener);
  }

  /** Resolves when no write is left, and the lock is free. */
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

  private enqueue<T>(change: Change<T>, isRepair: boolean): Promise<T> {
    return new Promise((resolve, reject) => {
      const apply = async (draft: SnapshotDraft): Promise<() => void> => {
        const { edits } = draft;
        try {
          const result = await change(draft);
          return () => resolve(result);
        } catch (error) {
          // Half a change spoils the draft for all.
          if (draft.edits !== edits) throw error;
          return () => reject(error);
        }
      };
      this.queue.push({ apply, fail: reject, isRepair });
      this.writing ??= this.drain();
    });
  }

  private async drain(): Promise<void> {
    do {
      try {
        await makeDirectory(this.layout.generations);
        // It is missing if someone took it for stale just as we got it.
        const lock = await unlessMissing(acquireLock(this.layout.lockTarget, LOCK_SECONDS));
        if (!lock) continue;
        await this.writeNextBatch();
        await lock.release().catch((error) => this.reportLeftovers(error));
      } catch (error) {
        for (const queued of this.queue.splice(0)) queued.fail(error);
      }
    } while (this.queue.length > 0);
    this.writing = undefined;
  }

  /** Takes all that waits, except that a repair goes alone. */
  private async writeNextBatch(): Promise<void> {
    const repair = this.queue.findIndex((queued) => queued.isRepair);
    const batch = this.queue.splice(0, repair < 0 ? this.queue.length : Math.max(repair, 1));
    try {
      if (!(await this.write(batch))) this.queue.unshift(...batch);
    } catch (error) {
      for (const queued of batch) queued.fail(error);
    }
  }

  /** Settles the jobs, or resolves to `false` if another process took over before anything was changed. */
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
      await commit.prepare(key);
      this.written = commit.snapshot;
      await commit.switchOver();
    } catch (error) {
      // A network file system can report a rename as failed that took place.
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
