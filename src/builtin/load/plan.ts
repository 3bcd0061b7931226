import type { PlannedBuild } from "../../builds/builds.js";

const MAX_LISTED_BUILDS = 500;
const MAX_LISTED_REASONS = 20;

/** Returns the reply's lines about builds: why there are none, if so, and for a simulation, which would run. */
export function planLines(
  planned: readonly PlannedBuild[],
  { listsBuilds }: { readonly listsBuilds: boolean },
): string[] {
  const builds = planned.filter(({ excluded }) => excluded === undefined);
  const reasons = planned.map(({ name, version, excluded }) => `${name}/${version}: ${excluded}`);
  const whyNone =
    builds.length > 0 ? [] : ["there is nothing to build", ...shortened([...new Set(reasons)], MAX_LISTED_REASONS)];
  if (!listsBuilds) return whyNone;

  const lines = builds.map(
    ({ name, version, targetConfig, target, packageConfig }) =>
      `would build ${name}/${version} ${targetConfig}/${target} ${packageConfig}`,
  );
  return ["this is a simulation, and nothing was queued", ...shortened(lines, MAX_LISTED_BUILDS), ...whyNone];
}

export function shortened(items: readonly string[], limit: number): readonly string[] {
  return items.length > limit ? [...items.slice(0, limit), `and ${items.length - limit} more`] : items;
}
