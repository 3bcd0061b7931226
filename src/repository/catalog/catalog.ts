import pLimit from "p-limit";
import { ifValid } from "../../build2/error.js";
import { nameKey } from "../../build2/name.js";
import { parseVersion } from "../../build2/version.js";
import { forEachYielding, yieldIfDue } from "../../platform/process/yielding.js";
import type { OtherRepository } from "../other.js";
import type { Release } from "../release.js";
import type { Repository } from "../repository.js";
import { differences, EMPTY, type Snapshot } from "../snapshot.js";
import { insertSorted, removeSorted } from "../sorted.js";
import { DependentsIndex } from "./dependents.js";
import { type CatalogEntry, GrowingIndex, listOrder } from "./entry.js";
import { countOf, SearchIndex } from "./search.js";
import { orderByProject, recentOf, type Selection, select } from "./selection.js";
import { type CatalogSource, describeSource } from "./source.js";
import { findIn, versionsIn } from "./versions.js";

/** Each edit of a sorted list moves its tail, so after a change to more packages than this the lists are made anew. */
const MAX_EDITS = 1000;

interface Paging {
  readonly offset: number;
  readonly limit: number;
}

export interface Found {
  /** The number of matches on all pages together. */
  readonly total: number;
  readonly items: Release[];
}

/** What is worked out from the sources on first use, because it takes most of the catalog's time and memory. */
interface Derived {
  search?: GrowingIndex<SearchIndex>;
  dependents?: GrowingIndex<DependentsIndex>;
  byProject?: Promise<Release[]> | undefined;
  recent?: Promise<Release[]> | undefined;
}

function page(groups: readonly (readonly CatalogEntry[])[], { offset, limit }: Paging): Found {
  const items: Release[] = [];
  let start = offset;
  for (const group of groups) {
    items.push(...group.slice(start, start + limit - items.length).map(({ release }) => release));
    start = Math.max(0, start - group.length);
  }
  return { total: countOf(groups), items };
}

/**
 * An in-memory view for the web pages of the site's own repository and of the others that it lists. Search and
 * dependents use each package's newest version.
 */
export class Catalog {
  /** The site's own repository comes first. */
  sources: readonly CatalogSource[] = [];
  private readonly sourcesOfOthers = new WeakMap<OtherRepository, CatalogSource>();
  private readonly others = new WeakMap<Release, OtherRepository>();
  private readonly entries = new Map<string, CatalogEntry>();
  private all: CatalogEntry[] = [];
  private derived: Derived = {};
  private readonly inTurn = pLimit(1);

  constructor(
    private readonly repository: Pick<Repository, "current"> | undefined,
    private readonly listOthers: () => Promise<readonly OtherRepository[]> = async () => [],
  ) {}

  /** Updates the catalog with the changes made by any process. Call it before each group of queries. */
  async current(): Promise<this> {
    if (!this.shows(await this.readSources())) await this.inTurn(async () => this.update(await this.readSources()));
    return this;
  }

  get packageCount(): number {
    return this.all.length;
  }

  /** The site's own repository, if it has one. */
  get own(): CatalogSource | undefined {
    return this.repository && this.sources[0];
  }

  sourceOf(release: Release): CatalogSource {
    const other = this.others.get(release);
    return (other ? this.sourcesOfOthers.get(other) : this.own) ?? describeSource(other, EMPTY);
  }

  /** Searches the packages. An exact match of the name comes first, and an empty query lists all packages. */
  async search(query: string, paging: Paging): Promise<Found> {
    if (query.trim() === "") return page([this.all], paging);
    const groups = (await this.searchIndex()).find(query);
    const exact = this.entries.get(nameKey(query.trim()));
    const home = exact && groups.find((group) => group.includes(exact));
    if (!exact || !home) return page(groups, paging);
    return page(
      [[exact], ...groups.map((group) => (group === home ? home.toSpliced(home.indexOf(exact), 1) : group))],
      paging,
    );
  }

  /** Filters all versions of all packages, and orders them by project, then by name, then by descending version. */
  async select(selection: Selection, { offset, limit }: Paging): Promise<Found> {
    this.derived.byProject ??= orderByProject(this.sources);
    const selected = await select(await this.derived.byProject, selection);
    return { total: selected.length, items: selected.slice(offset, offset + limit) };
  }

  recent(): Promise<Release[]> {
    this.derived.recent ??= recentOf(this.sources);
    return this.derived.recent;
  }

  /** Returns a package's releases, highest version first, and those of mirrors after all others. */
  versions(name: string, { sources = this.sources, withYanked = false } = {}): Release[] {
    return versionsIn(sources, name, { withYanked });
  }

  /** Finds the release that `NAME/VERSION` stands for, which may be a later revision or a yanked one. */
  find(name: string, versionText: string, sources = this.sources): Release | undefined {
    const asked = ifValid(() => parseVersion(versionText));
    return asked && findIn(sources, name, asked);
  }

  async dependents(name: string, paging: Paging): Promise<Found> {
    return page([(await this.dependentsIndex()).find(name)], paging);
  }

  /** Starts making the indexes in the background, so that they are likely to be ready when a visitor needs them. */
  prepare(): void {
    void this.dependentsIndex();
    void this.searchIndex();
  }

  private searchIndex(): Promise<SearchIndex> {
    this.derived.search ??= new GrowingIndex(new SearchIndex(), this.all);
    return this.derived.search.filled;
  }

  private dependentsIndex(): Promise<DependentsIndex> {
    this.derived.dependents ??= new GrowingIndex(new DependentsIndex(), this.all);
    return this.derived.dependents.filled;
  }

  private async readSources(): Promise<CatalogSource[]> {
    const own = this.repository ? [describeSource(undefined, await this.repository.current(), this.own)] : [];
    const describe = async (other: OtherRepository) =>
      describeSource(other, await other.current(), this.sourcesOfOthers.get(other));
    return [...own, ...(await Promise.all((await this.listOthers()).map(describe)))];
  }

  private shows(sources: readonly CatalogSource[]): boolean {
    return sources.length === this.sources.length && sources.every((source, index) => source === this.sources[index]);
  }

  /** Notes the repository of each new release, and returns the keys of the packages that may have changed. */
  private async noteChanges(next: readonly CatalogSource[]): Promise<Set<string>> {
    const keys = new Set<string>();
    for (let index = 0; index < Math.max(next.length, this.sources.length); index++) {
      const [old, now] = [this.sources[index], next[index]];
      if (old === now) continue;
      const [before, after]: [Snapshot, Snapshot] = [old?.snapshot ?? EMPTY, now?.snapshot ?? EMPTY];
      const { added, removed } =
        old?.other === now?.other ? differences(before, after) : { added: after.releases, removed: before.releases };
      if (now?.other) this.sourcesOfOthers.set(now.other, now);
      await forEachYielding(removed, ({ key }) => keys.add(key));
      await forEachYielding(added, (release) => {
        keys.add(release.key);
        if (now?.other) this.others.set(release, now.other);
      });
    }
    return keys;
  }

  private async update(next: readonly CatalogSource[]): Promise<void> {
    if (this.shows(next)) return;
    const keys = await this.noteChanges(next);
    const isLarge = keys.size > MAX_EDITS;
    await forEachYielding(keys, (key) => {
      const [old, [newest]] = [this.entries.get(key), versionsIn(next, key)];
      if (old?.release === newest) return;
      const entry = newest && { release: newest, isMirrored: this.others.get(newest)?.mirror !== undefined, mark: 0 };
      if (entry) this.entries.set(key, entry);
      else this.entries.delete(key);
      if (!isLarge) this.edit(old, entry);
    });
    await yieldIfDue();
    if (isLarge) this.all = [...this.entries.values()].sort(listOrder);
    this.derived = isLarge ? {} : { ...this.derived, byProject: undefined, recent: undefined };
    this.sources = next;
  }

  private edit(old: CatalogEntry | undefined, entry: CatalogEntry | undefined): void {
    if (old) removeSorted(this.all, old, listOrder);
    if (entry) insertSorted(this.all, entry, listOrder);
    this.derived.search?.replace(old, entry);
    this.derived.dependents?.replace(old, entry);
  }
}
