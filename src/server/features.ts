import type { Config } from "../config/config.js";
import { repositoryDirectory } from "../config/options/repository.js";
import type { FeatureModule } from "./feature.js";

/** Loads the features that this configuration uses, and no other code. Routers are asked in this order. */
export function loadFeatures(config: Config): Promise<FeatureModule[]> {
  const features: (Promise<FeatureModule> | undefined | false)[] = [
    import("./features/operations.js"),
    import("./features/intake.js"),
    repositoryDirectory(config) !== undefined && import("./features/repository.js"),
    config["bindist-root"] !== undefined && import("./features/bindist.js"),
    config["build-config"] === undefined ? import("./features/no-builds.js") : import("./features/builds.js"),
    // Last, since almost any path could be a package's.
    import("./features/pages.js"),
  ];
  return Promise.all(features.filter((feature) => feature instanceof Promise));
}
