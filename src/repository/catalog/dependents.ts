import { nameKey } from "../../build2/name.js";
import { parseDepends } from "../../build2/package/dependencies.js";
import { unpositioned } from "../../manifest/parse.js";
import { detached } from "../../platform/process/detached.js";
import { pairsOf } from "../release.js";
import { insertSorted, removeSorted } from "../sorted.js";
import { type CatalogEntry, type EntryIndex, listOrder } from "./entry.js";

/** Returns the lower-case names that a package depends on. It reads no other values, which would take most time. */
function dependencyKeys({ release }: CatalogEntry): Set<string> {
  const { pairs } = unpositioned(pairsOf(release).filter(([name]) => name === "depends"));
  const alternatives = pairs.flatMap((pair) => parseDepends(pair, release.name, (each) => each).alternatives);
  return new Set(alternatives.flatMap(({ dependencies }) => dependencies.map(({ name }) => nameKey(name))));
}

/** Lists, for each name, the packages whose newest version depends on it. */
export class DependentsIndex implements EntryIndex {
  private readonly byKey = new Map<string, CatalogEntry[]>();

  add(entry: CatalogEntry): void {
    for (const key of dependencyKeys(entry)) {
      const dependents = this.byKey.get(key);
      if (dependents) insertSorted(dependents, entry, listOrder);
      else this.byKey.set(detached(key), [entry]);
    }
  }

  remove(entry: CatalogEntry): void {
    for (const key of dependencyKeys(entry)) removeSorted(this.byKey.get(key) ?? [], entry, listOrder);
  }

  find(name: string): readonly CatalogEntry[] {
    return this.byKey.get(nameKey(name)) ?? [];
  }
}
