import { type KeyObject, randomBytes } from "node:crypto";
import { readdir, rename, rm, rmdir, symlink } from "node:fs/promises";
import path from "node:path";
import pLimit from "p-limit";
import { allFinished, flushPath } from "../../fsops/durable.js";
import { unlessMissing } from "../../fsops/system-error.js";
import type { Snapshot } from "../snapshot.js";
import type { SnapshotDraft } from "../snapshot-draft.js";
import type { Layout } from "./layout.js";
import { indexLinks, linkState, placeLink } from "./links.js";
import { writeGeneration } from "./write.js";
import type { WriterDirectory } from "./writer-directory.js";

/** Flushes that overlap share the file system's work; an import has too many for all at once. */
const FLUSHES_AT_ONCE = 16;

/** Makes a draft what clients see. Until `switchOver` a crash leaves the old state, and after it the new one. */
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

  /** Puts on disk all that the new index refers to. No client can tell yet. */
  async prepare(key: KeyObject | undefined): Promise<void> {
    const { layout, writerDirectory, draft, snapshot } = this;
    const written = writerDirectory.newPath();
    const previous = path.join(layout.generations, draft.base.generation);
    await allFinished([
      writeGeneration(written, { snapshot, key, changed: draft.changedSections, previous }),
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

  /** Takes back what `prepare` put in place. */
  async abandon(): Promise<void> {
    const generation = path.join(this.layout.generations, this.snapshot.generation);
    for (const file of [generation, ...this.draft.addedArchives.keys()]) await this.writerDirectory.take(file);
  }

  /** Makes the switch last, and only then removes what the old index referred to. */
  async finish(): Promise<void> {
    const { layout, writerDirectory, draft, snapshot } = this;
    await flushPath(layout.generations);
    await this.placeLinks("other");
    const links = new Set(indexLinks(layout, snapshot).map(({ file }) => file));
    const oldLinks = indexLinks(layout, draft.base).filter(({ file }) => !links.has(file));
    const deletions = [...draft.deletions, ...oldLinks.map(({ file }) => file)];
    for (const file of deletions) await writerDirectory.take(file);
    for (const directory of parentsOf(deletions)) {
      await unlessMissing(flushPath(directory));
      // This fails, as it should, for one that still holds something.
      await rmdir(directory).catch(() => undefined);
    }
  }

  /**
   * Needs no lock: numbers only rise, so no other generation up to ours can become current again. The one before ours
   * stays, since a web server may have resolved the link just before the switch.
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

/** `NaN` for a name that is no generation's. */
const numberOf = (generation: string): number => Number.parseInt(generation, 10);

const parentsOf = (files: Iterable<string>): string[] => [...new Set([...files].map((file) => path.dirname(file)))];
