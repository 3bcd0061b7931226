import { type KeyObject, randomBytes } from "node:crypto";
import { mkdir, readdir, rename, rm, rmdir, symlink } from "node:fs/promises";
import path from "node:path";
import pLimit from "p-limit";
import { allFinished, flushPath } from "../../fsops/durable.js";
import { unlessMissing } from "../../fsops/system-error.js";
import type { Snapshot } from "../snapshot.js";
import type { SnapshotDraft } from "../snapshot-draft.js";
import { linkAuditFile, writeAuditFile } from "./audit-files.js";
import type { BlockCache } from "./blocks.js";
import type { Layout } from "./layout.js";
import { indexLinks, linkState, placeLink } from "./links.js";
import { writeGeneration } from "./write.js";
import type { WriterDirectory } from "./writer-directory.js";

/** Concurrent flushes are faster than serial ones, but an import has too many files to flush them all at once. */
const FLUSHES_AT_ONCE = 16;

/** Publishes a draft atomically. A crash before `switchOver` leaves the old state, and one after it the new state. */
export class Commit {
  readonly snapshot: Snapshot;

  constructor(
    private readonly layout: Layout,
    private readonly writerDirectory: WriterDirectory,
    private readonly draft: SnapshotDraft,
  ) {
    const number = (numberOf(draft.base.generation) || 0) + 1;
    this.snapshot = draft.toSnapshot(`${number}-${randomBytes(4).toString("hex")}`);
  }

  /** Writes and flushes the new generation and the new archives. Clients still see the old index. */
  async prepare(key: KeyObject | undefined, cache: BlockCache): Promise<void> {
    const { layout, writerDirectory, draft, snapshot } = this;
    const written = writerDirectory.newPath();
    const previous = path.join(layout.generations, draft.base.generation);
    await mkdir(written);
    await allFinished([
      writeAuditFile(
        layout,
        { directory: written, previous: draft.base.generation, entries: draft.entries },
        writerDirectory,
      ),
      writeGeneration(written, { snapshot, key, changed: draft.changedSections, previous, cache }),
      flushAll(draft.addedArchives.values()),
    ]);
    await this.placeLinks("missing");
    const generation = path.join(layout.generations, snapshot.generation);
    await rename(written, generation);
    for (const [file, staged] of draft.addedArchives) await rename(staged, file);
    await flushAll([generation, layout.generations, ...parentsOf(draft.addedArchives.keys())]);
  }

  async switchOver(): Promise<void> {
    const link = this.writerDirectory.newPath();
    await symlink(this.snapshot.generation, link);
    await rename(link, this.layout.current);
  }

  /** Removes the generation and the archives that `prepare` put in place. */
  async abandon(): Promise<void> {
    const generation = path.join(this.layout.generations, this.snapshot.generation);
    for (const file of [generation, ...this.draft.addedArchives.keys()]) await this.writerDirectory.take(file);
  }

  /** Flushes the switch to disk, and only then deletes the files that the old index referred to. */
  async finish(): Promise<void> {
    const { layout, writerDirectory, draft, snapshot } = this;
    await flushPath(layout.generations);
    // The entries are committed, and the next writer links them if this fails.
    await linkAuditFile(layout, snapshot.generation, writerDirectory).catch(() => undefined);
    await this.placeLinks("other");
    const links = new Set(indexLinks(layout, snapshot).map(({ file }) => file));
    const oldLinks = indexLinks(layout, draft.base).filter(({ file }) => !links.has(file));
    const deletions = [...draft.deletions, ...oldLinks.map(({ file }) => file)];
    for (const file of deletions) await writerDirectory.take(file);
    for (const directory of parentsOf(deletions)) {
      await unlessMissing(flushPath(directory));
      // Only an empty directory should be removed, so the error for any other is ignored.
      await rmdir(directory).catch(() => undefined);
    }
  }

  /**
   * Deletes old generations. This needs no lock, because generation numbers only rise, so an older one cannot become
   * current again. The previous generation is kept, since a web server may have resolved the link just before the
   * switch.
   */
  async dropOldGenerations(): Promise<void> {
    const { layout, draft, snapshot } = this;
    const kept = [snapshot.generation, draft.base.generation];
    for (const name of await readdir(layout.generations)) {
      const isOld = numberOf(name) <= numberOf(snapshot.generation) && !kept.includes(name);
      if (isOld) await rm(path.join(layout.generations, name), { recursive: true, force: true });
    }
  }

  private async placeLinks(state: "missing" | "other"): Promise<void> {
    const links = indexLinks(this.layout, this.snapshot);
    const states = await Promise.all(links.map(linkState));
    for (const link of links.filter((_, index) => states[index] === state)) await placeLink(link, this.writerDirectory);
  }
}

function flushAll(targets: Iterable<string>): Promise<void> {
  const limit = pLimit(FLUSHES_AT_ONCE);
  return allFinished([...targets].map((target) => limit(flushPath, target)));
}

/** Returns the number that starts a generation's name, or `NaN` for another name, such as `current`. */
const numberOf = (generation: string): number => Number.parseInt(generation, 10);

const parentsOf = (files: Iterable<string>): string[] => [...new Set([...files].map((file) => path.dirname(file)))];
