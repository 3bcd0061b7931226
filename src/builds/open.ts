import type { Site } from "../site/site.js";
import type { Builds } from "./builds.js";
import type { BuildTables } from "./tables.js";

/** `undefined` for a site without `build-config`. */
export async function openBuilds(site: Site): Promise<Builds | undefined> {
  const file = site.config["build-config"];
  if (file === undefined) return undefined;
  const [{ Builds }, { loadBuildtab }] = await Promise.all([import("./builds.js"), import("./buildtab.js")]);
  const buildtab = await loadBuildtab(file);
  return new Builds((await site.database()).withTables<BuildTables>(), buildtab, site.config);
}
