import { nameKey } from "../../build2/name.js";

interface Dependent {
  readonly name: string;
  /** Lower-case names. */
  readonly depends: readonly string[];
}

/** Puts dependencies before their dependents, and keeps the given order otherwise. A cycle is cut where it closes. */
export function dependenciesFirst<Item>(items: readonly Item[], specOf: (item: Item) => Dependent): Item[] {
  const versions = new Map<string, Item[]>();
  for (const item of items) {
    const name = nameKey(specOf(item).name);
    versions.set(name, [...(versions.get(name) ?? []), item]);
  }

  const ordered: Item[] = [];
  const entered = new Set<string>();
  // An explicit stack, since a chain of dependencies may be longer than the call stack allows.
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
