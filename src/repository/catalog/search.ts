import { compareAscii } from "../../build2/name.js";
import type { Release } from "../release.js";
import { hasSorted, insertSorted, removeSorted } from "../sorted.js";
import { Rank, wordsOf } from "./terms.js";

const MAX_WORDS = 16;
/** One binary search in a long list costs about as much as scanning this many of its entries. */
const SEARCH_STEPS = 100;

/** A package in the catalog, which is represented by its newest release. */
export interface CatalogEntry {
  readonly release: Release;
  /** `SearchIndex.intersect` stamps entries with this number, which is cheaper than building a set for each search. */
  mark: number;
}

export const byName = (a: CatalogEntry, b: CatalogEntry): number => compareAscii(a.release.key, b.release.key);

/** The packages that match one term, as a list for each `Rank`, sorted by name. No package is in two lists. */
type Postings = (CatalogEntry[] | undefined)[];

export const countOf = (groups: readonly (readonly CatalogEntry[] | undefined)[]): number =>
  groups.reduce((sum, group) => sum + (group?.length ?? 0), 0);

/** An inverted index from search terms to packages. A query of several words intersects the words' lists. */
export class SearchIndex {
  private readonly postings = new Map<string, Postings>();
  private lastMark = 0;

  add(entry: CatalogEntry, terms: ReadonlyMap<string, Rank>): void {
    for (const [term, rank] of terms) {
      let groups = this.postings.get(term);
      if (!groups) {
        // An array that has to grow takes room for 17 elements, and most terms need one.
        groups = new Array(Rank.Description + 1);
        this.postings.set(term, groups);
      }
      const group = groups[rank];
      if (group) insertSorted(group, entry, byName);
      else groups[rank] = [entry];
    }
  }

  remove(entry: CatalogEntry, terms: ReadonlyMap<string, Rank>): void {
    for (const [term, rank] of terms) {
      const groups = this.postings.get(term) ?? [];
      removeSorted(groups[rank] ?? [], entry, byName);
      if (countOf(groups) === 0) this.postings.delete(term);
    }
  }

  /** Returns the packages that match every word, grouped from best rank to worst. The rarest word decides the rank. */
  find(query: string): (readonly CatalogEntry[])[] {
    const words = [...new Set(wordsOf(query))].slice(0, MAX_WORDS);
    const [rarest = [], ...others] = words
      .map((word) => (this.postings.get(word) ?? []).filter((group) => group !== undefined))
      .sort((a, b) => countOf(a) - countOf(b));
    return others.reduce((found, other) => this.intersect(found, other), rarest);
  }

  private intersect(found: CatalogEntry[][], other: CatalogEntry[][]): CatalogEntry[][] {
    if (countOf(found) * SEARCH_STEPS < countOf(other)) {
      return found.map((group) => group.filter((entry) => other.some((each) => hasSorted(each, entry, byName))));
    }
    const mark = ++this.lastMark;
    for (const group of other) for (const entry of group) entry.mark = mark;
    return found.map((group) => group.filter((entry) => entry.mark === mark));
  }
}
