import type { Config } from "../config/config.js";
import { repositoryDirectory } from "../config/options/repository.js";
import { configuredAdapters } from "../forges/adapters.js";
import type { FeatureModule } from "./feature.js";
import * as bindist from "./features/bindist.js";
import * as intake from "./features/intake.js";
import * as noBuilds from "./features/no-builds.js";
import * as noForges from "./features/no-forges.js";
import * as operations from "./features/operations.js";
import * as pages from "./features/pages.js";
import * as repository from "./features/repository.js";

/** The features that this configuration turns on, in the order in which they start and are offered a request. */
export async function featuresOf(config: Config): Promise<FeatureModule[]> {
  return [
    operations,
    intake,
    ...(repositoryDirectory(config) === undefined ? [] : [repository]),
    ...(config.mirror.length === 0 ? [] : [await import("./features/mirrors.js")]),
    ...(config["bindist-root"] === undefined ? [] : [bindist]),
    // Building needs the database libraries, which a site that builds nothing does not load.
    config["build-config"] === undefined ? noBuilds : await import("./features/builds.js"),
    noForges,
    ...(configuredAdapters(config).length === 0 ? [] : [await import("./features/forges.js")]),
    // The pages come last, because their routes would take almost any path for a package's name.
    pages,
  ];
}
