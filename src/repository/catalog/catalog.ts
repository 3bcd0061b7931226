import pLimit from "p-limit";
import { type Certificate, describeCertificate } from "../../build2/certificate.js";
import { ifValid } from "../../build2/error.js";
import { compareAscii, nameKey } from "../../build2/name.js";
import { parseRepositoriesManifest, type RepositoryLink } from "../../build2/repositories-manifest.js";
import { compareVersions, parseVersion } from "../../build2/version.js";
import { forEachYielding } from "../../platform/process/yielding.js";
import { compareReleases, manifestOf, type Release } from "../release.js";
import type { Repository } from "../repository.js";
import { differences, EMPTY, releasesNamed, type Snapshot } from "../snapshot.js";
import { insertSorted, removeSorted } from "../sorted.js";
import { byName, type CatalogEntry, countOf, SearchIndex } from "./search.js";
import { type Selection, Selector } from "./selection.js";
import { termsOf } from "./terms.js";

interface Paging {
  readonly offset: number;
  readonly limit: number;
}

export interface Found {
  /** The number of matches on all pages together. */
  readonly total: number;
  readonly items: Release[];
}

interface Section {
  /** The name is empty for the section that lies directly under `1/`. */
  readonly name: string;
  readonly summary: string | undefined;
  readonly description: string | undefined;
  readonly email: string | undefined;
  readonly url: string | undefined;
  /** The other repositories that the section links to, both prerequisites and complements. */
  readonly prerequisites: readonly RepositoryLink[];
}

const byTime = (a: Release, b: Release): number => a.published - b.published || compareReleases(a, b);

function describeSection([name, text]: [string, string]): Section {
  const { summary, description, email, url, links } = parseRepositoriesManifest(text);
  return { name, summary, description, email: email?.value, url, prerequisites: links };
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

/** An in-memory view of the repository for the web pages. Search and dependents use each package's newest version. */
export class Catalog {
  sections: readonly Section[] = [];
  certificate: Certificate | undefined;
  private snapshot = EMPTY;
  private readonly entries = new Map<string, CatalogEntry>();
  private readonly all: CatalogEntry[] = [];
  /** It takes most of the catalog's time and memory, so it is made only when someone searches. */
  private index: SearchIndex | undefined;
  private readonly dependentsByKey = new Map<string, CatalogEntry[]>();
  private readonly oldestFirst: Release[] = [];
  private readonly selector = new Selector();
  private readonly inTurn = pLimit(1);

  constructor(private readonly repository: Repository) {}

  /** Updates the catalog with the changes made by any process. Call it before each group of queries. */
  async current(): Promise<this> {
    if ((await this.repository.current()) === this.snapshot) return this;
    await this.inTurn(async () => this.update(await this.repository.current()));
    return this;
  }

  get packageCount(): number {
    return this.all.length;
  }

  /** Searches the packages. An exact match of the name comes first, and an empty query lists all packages by name. */
  async search(query: string, paging: Paging): Promise<Found> {
    if (query.trim() === "") return page([this.all], paging);
    const groups = (this.index ?? (await this.inTurn(() => this.buildIndex()))).find(query);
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
    const selected = await this.selector.select(this.snapshot, selection);
    return { total: selected.length, items: selected.slice(offset, offset + limit) };
  }

  /** Returns the most recently published releases, newest first. */
  recent(limit: number): Release[] {
    return this.oldestFirst.slice(Math.max(0, this.oldestFirst.length - limit)).reverse();
  }

  /** Returns a package's releases, highest version first. A version appears once for each section that has it. */
  versions(name: string): Release[] {
    return releasesNamed(this.snapshot, name).reverse();
  }

  /** Finds a release. If that revision was replaced, a later one is returned, so that old links keep working. */
  find(name: string, versionText: string): Release | undefined {
    const asked = ifValid(() => parseVersion(versionText));
    if (!asked) return undefined;
    return releasesNamed(this.snapshot, name).find(
      ({ version }) =>
        compareVersions(version, asked, { ignoreRevision: true }) === 0 && compareVersions(version, asked) >= 0,
    );
  }

  dependents(name: string, paging: Paging): Found {
    return page([this.dependentsByKey.get(nameKey(name)) ?? []], paging);
  }

  private async buildIndex(): Promise<SearchIndex> {
    if (this.index) return this.index;
    const index = new SearchIndex();
    await forEachYielding(this.all, (entry) => index.add(entry, termsOf(manifestOf(entry.release))));
    this.index = index;
    return index;
  }

  private async update(next: Snapshot): Promise<void> {
    if (next === this.snapshot) return;
    const { added, removed } = differences(this.snapshot, next);
    const keys = [...new Set([...added, ...removed].map((release) => release.key))].sort(compareAscii);
    await forEachYielding(keys, (key) => this.replaceEntry(key, releasesNamed(next, key).at(-1)));

    this.sections = [...next.sections].map(describeSection).sort((a, b) => compareAscii(a.name, b.name));
    if (next.certificate !== this.certificate?.pem) {
      this.certificate = next.certificate === undefined ? undefined : describeCertificate(next.certificate);
    }
    for (const release of removed) removeSorted(this.oldestFirst, release, byTime);
    for (const release of added.sort(byTime)) insertSorted(this.oldestFirst, release, byTime);
    this.snapshot = next;
  }

  private replaceEntry(key: string, newest: Release | undefined): void {
    const old = this.entries.get(key);
    if (old?.release === newest) return;
    if (old) this.edit(old, "remove");
    this.entries.delete(key);
    if (!newest) return;
    const entry = { release: newest, mark: 0 };
    this.edit(entry, "add");
    this.entries.set(key, entry);
  }

  private edit(entry: CatalogEntry, how: "add" | "remove"): void {
    const manifest = manifestOf(entry.release);
    const editList = how === "add" ? insertSorted : removeSorted;
    editList(this.all, entry, byName);
    this.index?.[how](entry, termsOf(manifest));
    const dependencies = manifest.depends.flatMap(({ alternatives }) =>
      alternatives.flatMap((each) => each.dependencies),
    );
    for (const key of new Set(dependencies.map(({ name }) => nameKey(name)))) {
      const dependents = this.dependentsByKey.get(key) ?? [];
      editList(dependents, entry, byName);
      this.dependentsByKey.set(key, dependents);
    }
  }
}
