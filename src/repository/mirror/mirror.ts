import { setMaxListeners } from "node:events";
import { existsSync } from "node:fs";
import { rm } from "node:fs/promises";
import { posix } from "node:path";
import { withoutCredentials } from "../../build2/location.js";
import type { MirrorSetting } from "../../config/options/mirrors.js";
import { flushPath } from "../../fsops/durable.js";
import type { Lock } from "../../fsops/lock.js";
import { isOutOfSpace } from "../../fsops/system-error.js";
import { UserError } from "../../platform/errors/user-error.js";
import type { Release } from "../release.js";
import { Archives } from "./archives.js";
import { type Contents, nextContents, stateOf } from "./contents.js";
import { Origin } from "./origin.js";
import { type ReadSection, readSections } from "./read-sections.js";
import { type MirrorContext, MirrorReader } from "./reader.js";
import { type MirrorStatus, MirrorStore, STATE, STATUS } from "./store.js";

export interface ContentsChange {
  readonly before: Contents;
  readonly after: Contents;
}

/** Describes a failure for pages that anyone may read. Other errors may name the server's files. */
function publicMessageOf(error: unknown): string {
  if (isOutOfSpace(error)) return "the server's disk is full";
  return error instanceof UserError ? error.message : "internal error; see the server's log";
}

/** A site's copy of another pkg repository. */
export class Mirror {
  readonly name: string;
  /** The origin's location up to its `/1`, without credentials. */
  readonly origin: string;
  readonly store: MirrorStore;
  readonly reader: MirrorReader;
  readonly archives: Archives;
  /** Resolves when the refresh that this process is making, if any, has ended. */
  refreshed: Promise<unknown> = Promise.resolve();
  private readonly stop = new AbortController();
  private readonly source: Origin;
  /** The outcome of this process's last refresh, which a full disk may have kept from being stored. */
  private lastStatus: MirrorStatus = { attempted: 0 };

  constructor(
    readonly setting: MirrorSetting,
    directory: string,
    readonly context: MirrorContext,
  ) {
    setMaxListeners(Infinity, this.stop.signal);
    this.name = setting.name;
    this.origin = withoutCredentials(setting.root).text;
    this.store = new MirrorStore(directory);
    this.reader = new MirrorReader(setting, this.store, context);
    this.source = new Origin(setting.root, this.stop.signal);
    this.archives = new Archives(this.store, this.source, this.stop.signal);
  }

  get signal(): AbortSignal {
    return this.stop.signal;
  }

  async status(): Promise<MirrorStatus> {
    const stored = await this.store.readStatus();
    return stored && stored.attempted >= this.lastStatus.attempted ? stored : this.lastStatus;
  }

  /**
   * Brings the index up to date. If that fails, the old one stays. Resolves to `undefined` without asking the origin
   * if some process has asked it since the time `since`.
   */
  refresh(since = Infinity): Promise<ContentsChange | undefined> {
    const refreshing = this.refreshOnce(since);
    this.refreshed = refreshing.catch(() => undefined);
    return refreshing;
  }

  /** Takes the sections of an export, unless the mirror's own are newer than `checked`. `addArchives` runs first. */
  async adopt(sections: readonly ReadSection[], checked: number, addArchives: () => Promise<void>): Promise<boolean> {
    await using lock = await this.lock();
    const before = await this.reader.contents();
    await addArchives();
    if (before.sections.length > 0 && checked < ((await this.status()).checked ?? 0)) {
      // The newer index may lack some of the export's versions, whose archives would otherwise be out of reach.
      await this.commit(
        lock,
        before,
        before.sections,
        sections.flatMap(({ releases }) => releases),
      );
      return false;
    }
    await this.commit(lock, before, sections);
    await this.record({ attempted: Date.now(), checked });
    return true;
  }

  /** Deletes archives, after which their versions follow the origin's index again. */
  async forget(releases: readonly Release[]): Promise<void> {
    await using lock = await this.lock();
    for (const { sha256sum } of releases) await rm(this.store.archiveOf(sha256sum), { force: true });
    await flushPath(this.store.archives);
    const before = await this.reader.contents();
    await this.commit(lock, before, before.sections);
  }

  async close(): Promise<void> {
    this.stop.abort(new UserError("the server is stopping"));
    await Promise.all([this.refreshed, this.archives.idle()]);
  }

  private lock(): Promise<Lock> {
    return this.store.lock("index", this.signal);
  }

  private async refreshOnce(since: number): Promise<ContentsChange | undefined> {
    let lock: Lock | undefined;
    try {
      lock = await this.lock();
      const { attempted } = await this.status();
      // A time in the future comes from a clock that was wrong, and must not stop the refreshes.
      if (attempted >= since && attempted <= Date.now()) return undefined;
      const before = await this.reader.contents();
      const read = (section: string, file: string) => this.source.read(posix.join(section, file));
      // An index that is only in memory is fetched again, or the next start would not have it.
      const stored = before.sections.filter(({ packages }) => existsSync(this.store.fileOf(packages)));
      const after = await this.commit(lock, before, await readSections(this.setting, read, stored));
      const now = Date.now();
      await this.record({ attempted: now, checked: now });
      return { before, after };
    } catch (error) {
      if (this.signal.aborted) throw error;
      const failure = { ...(await this.status()), attempted: Date.now(), problem: publicMessageOf(error) };
      await this.record(failure).catch(() => undefined);
      throw error;
    } finally {
      await lock?.release();
    }
  }

  private record(status: MirrorStatus): Promise<void> {
    this.lastStatus = status;
    return this.store.writeJson(STATUS, status);
  }

  private async commit(
    lock: Lock,
    before: Contents,
    sections: readonly ReadSection[],
    older: readonly Release[] = [],
  ): Promise<Contents> {
    const served = await this.reader.view();
    // Sweeping comes first, because it makes room on a full disk.
    const needed = [...before.sections, ...sections].map(({ packages }) => packages);
    await this.store.sweep(new Set([...needed, ...served.files.values()]));

    const after = nextContents(before, sections, await this.store.kept(), older);
    const state = stateOf(this.origin, after);
    for (const { content } of sections) if (content) await this.store.putFile([content]);
    if (JSON.stringify(state) === JSON.stringify(stateOf(this.origin, before))) return before;
    await this.reader.prepare(after, JSON.stringify(state));
    lock.throwIfLost();
    await this.store.writeJson(STATE, state);
    await this.reader.view();
    return after;
  }
}
