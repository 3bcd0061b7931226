import { pairsOf } from "../release.js";
import { hasSorted, insertSorted, removeSorted } from "../sorted.js";
import { type CatalogEntry, type EntryIndex, listOrder } from "./entry.js";
import { Rank, termsOf, wordsOf } from "./terms.js";

const MAX_WORDS = 16;
/** One binary search in a long list costs about as much as scanning this many of its entries. */
const SEARCH_STEPS = 100;

/** The packages that match one term, as a list for each `Rank`, in `listOrder`. No package is in two lists. */
type Postings = (CatalogEntry[] | undefined)[];

export const countOf = (groups: readonly (readonly CatalogEntry[] | undefined)[]): number =>
  groups.reduce((sum, group) => sum + (group?.length ?? 0), 0);

/** An inverted index from search terms to packages. A query of several words intersects the words' lists. */
export class SearchIndex implements EntryIndex {
  private readonly postings = new Map<string, Postings>();
  private lastMark = 0;

  add(entry: CatalogEntry, isLast: boolean): void {
    for (const [term, rank] of termsOf(pairsOf(entry.release))) {
      let groups = this.postings.get(term);
      if (!groups) {
        // An array that has to grow takes room for 17 elements, and most terms need one.
        groups = new Array(Rank.Description + 1);
        this.postings.set(term, groups);
      }
      const group = groups[rank];
      if (!group) groups[rank] = [entry];
      else if (isLast) group.push(entry);
      else insertSorted(group, entry, listOrder);
    }
  }

  remove(entry: CatalogEntry): void {
    for (const [term, rank] of termsOf(pairsOf(entry.release))) {
      const groups = this.postings.get(term) ?? [];
      removeSorted(groups[rank] ?? [], entry, listOrder);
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
      return found.map((group) => group.filter((entry) => other.some((each) => hasSorted(each, entry, listOrder))));
    }
    const mark = ++this.lastMark;
    for (const group of other) for (const entry of group) entry.mark = mark;
    return found.map((group) => group.filter((entry) => entry.mark === mark));
  }
}
