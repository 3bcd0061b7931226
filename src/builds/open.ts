import type { Site } from "../site/site.js";
import type { Builds } from "./builds.js";
import { loadBuildtab } from "./buildtab.js";
import type { BuildDatabase, BuildTables } from "./tables.js";

export async function buildDatabaseOf(site: Site): Promise<BuildDatabase> {
  return (await site.database()).withTables<BuildTables>();
}

/** Reads the buildtab and opens the build queue. Resolves to `undefined` for a site without `build-config`. */
export async function openBuilds(site: Site): Promise<Builds | undefined> {
  const file = site.config["build-config"];
  if (file === undefined) return undefined;
  const buildtab = await loadBuildtab(file);
  // The build queue needs the database libraries, which a site that builds nothing does not load.
  const { Builds } = await import("./builds.js");
  return new Builds(await buildDatabaseOf(site), buildtab, site.config);
}
