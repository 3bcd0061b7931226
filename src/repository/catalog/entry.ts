import { compareAscii } from "../../build2/name.js";
import { forEachYielding } from "../../platform/process/yielding.js";
import type { Release } from "../release.js";

/** A package in the catalog, which is represented by its newest release. */
export interface CatalogEntry {
  readonly release: Release;
  readonly isMirrored: boolean;
  /** `SearchIndex.intersect` stamps entries with this number, which is cheaper than building a set for each search. */
  mark: number;
}

/** Packages are listed by name, but mirrored ones last, so that a large mirror does not bury the site's own. */
export const listOrder = (a: CatalogEntry, b: CatalogEntry): number =>
  Number(a.isMirrored) - Number(b.isMirrored) || compareAscii(a.release.key, b.release.key);

/** An index of the catalog's packages, which keeps lists of them in `listOrder`. */
export interface EntryIndex {
  /** With `isLast`, the entry is known to sort after all others, which saves comparing it. */
  add(entry: CatalogEntry, isLast: boolean): void;
  remove(entry: CatalogEntry): void;
}

/** Fills an index in the background, and keeps it in step with the catalog. Edits never wait for the filling. */
export class GrowingIndex<Index extends EntryIndex> {
  readonly filled: Promise<Index>;
  /** The edits that arrived during the filling. It is `undefined` afterwards. */
  private backlog: (() => void)[] | undefined = [];

  constructor(
    private readonly index: Index,
    entries: readonly CatalogEntry[],
  ) {
    this.filled = this.fill([...entries]);
    // Whoever searches is told of a failure, but nobody may be searching yet.
    this.filled.catch(() => undefined);
  }

  replace(old: CatalogEntry | undefined, entry: CatalogEntry | undefined): void {
    const edit = (): void => {
      if (old) this.index.remove(old);
      if (entry) this.index.add(entry, false);
    };
    if (this.backlog) this.backlog.push(edit);
    else edit();
  }

  private async fill(entries: readonly CatalogEntry[]): Promise<Index> {
    await forEachYielding(entries, (entry) => this.index.add(entry, true));
    while (this.backlog?.length) await forEachYielding(this.backlog.splice(0), (edit) => edit());
    this.backlog = undefined;
    return this.index;
  }
}
