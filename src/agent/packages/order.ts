import { UserError } from "../../platform/errors/user-error.js";

/**
 * Sorts `roots` and their dependencies so that each comes after what it needs, and otherwise keeps the given order. A
 * dependency cycle throws an error that lists it.
 */
export function dependencyOrder<T>(
  roots: Iterable<T>,
  dependenciesOf: (item: T) => Iterable<T>,
  nameOf: (item: T) => string,
): T[] {
  const ordered = new Set<T>();
  const trail: T[] = [];
  const visit = (item: T): void => {
    if (ordered.has(item)) return;
    if (trail.includes(item)) {
      const cycle = [...trail.slice(trail.indexOf(item)), item];
      throw new UserError(`dependency cycle: ${cycle.map(nameOf).join(" -> ")}`);
    }
    trail.push(item);
    for (const dependency of dependenciesOf(item)) visit(dependency);
    trail.pop();
    ordered.add(item);
  };
  for (const root of roots) visit(root);
  return [...ordered];
}
