import { UserError } from "../../platform/errors/user-error.js";

/**
 * `roots` and all that they need, each after its dependencies and otherwise in the order given.
 * A cycle is an error that shows it.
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
