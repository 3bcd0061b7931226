import { nameKey } from "../../build2/name.js";

interface Dependent {
  readonly name: string;
  /** The names of its dependencies, in lower case. */
  readonly depends: readonly string[];
}

/** Sorts dependencies before their dependents, and keeps the order otherwise. A link that closes a cycle is ignored. */
export function dependenciesFirst<Item>(items: readonly Item[], specOf: (item: Item) => Dependent): Item[] {
  const versions = new Map<string, Item[]>();
  for (const item of items) {
    const name = nameKey(specOf(item).name);
    versions.set(name, [...(versions.get(name) ?? []), item]);
  }

  const ordered: Item[] = [];
  const entered = new Set<string>();
  // The search uses its own stack, since a chain of dependencies may be too long for recursion.
  const stack = [...versions.keys()].reverse().map((name) => ({ name, isReady: false }));
  for (let step = stack.pop(); step; step = stack.pop()) {
    const group = versions.get(step.name) ?? [];
    if (step.isReady) ordered.push(...group);
    else if (!entered.has(step.name)) {
      entered.add(step.name);
      stack.push({ name: step.name, isReady: true });
      for (const name of group.flatMap((item) => specOf(item).depends).reverse()) stack.push({ name, isReady: false });
    }
  }
  return ordered;
}
