import type { PackageManifest } from "../build2/package/model.js";
import type { BuildKey } from "../build2/protocol/session.js";
import type { Config } from "../config/config.js";
import { forEachYielding } from "../platform/process/yielding.js";
import type { Buildtab } from "./buildtab.js";
import { storeManifests } from "./manifests.js";
import { type PackageSpec, specOf } from "./package-spec.js";
import { dependenciesFirst } from "./planning/order.js";
import { Planner, type TaskRepository, type TenantSettings } from "./planning/planner.js";
import { BuildSelector } from "./planning/selector.js";
import { TestRelations } from "./planning/test-relations.js";
import { buildQueries } from "./queries/queries.js";
import type { BuildQueries } from "./queries/types.js";
import type { BuildDatabase } from "./tables.js";

/** The git commit that a package was read from, and the URL fragment that makes agents fetch that commit. */
interface Pin {
  readonly commit: string;
  readonly fragment: string;
}

export interface NewTenant extends TenantSettings {
  readonly repository: TaskRepository;
  /** The packages to build, with the request's overrides applied. */
  readonly packages: readonly (PackageManifest & { readonly pin?: Pin | undefined })[];
  /** The repository's other packages. They are not built on their own, but may hold the tests of those that are. */
  readonly testPackages?: readonly PackageManifest[] | undefined;
}

export interface PlannedBuild extends Omit<BuildKey, "tenant" | "toolchainName" | "toolchainVersion"> {
  /** The reason why this combination will not be built, if it will not. */
  readonly excluded?: string | undefined;
}

/** The build queue, for code that adds builds or shows them. Agents use it through `BuildController`. */
export class Builds {
  readonly selector: BuildSelector;
  readonly planner: Planner;
  readonly queries: BuildQueries;

  constructor(
    readonly database: BuildDatabase,
    readonly buildtab: Buildtab,
    config: Config,
  ) {
    this.selector = new BuildSelector(buildtab);
    this.planner = new Planner(database, this.selector);
    this.queries = buildQueries(database, this.selector, config);
  }

  /** Queues a CI request in one transaction. If its id is queued already, nothing changes. */
  async createTenant({ packages, testPackages = [], ...settings }: NewTenant): Promise<PlannedBuild[]> {
    const requested = packages.map((each) => ({ ...specOf(each), pinnedFragment: each.pin?.fragment }));
    const others = testPackages.map(specOf);
    await this.planner.createTenant(settings, [
      ...requested.map((spec, index) => ({ spec, isRequested: true, checksum: packages[index]?.pin?.commit })),
      ...others.map((spec) => ({ spec, isRequested: false })),
    ]);
    await storeManifests(this.database, settings.id, packages);
    return this.plan(requested, others);
  }

  /** Lists the builds that `createTenant` would queue or exclude, in order, without storing anything. */
  preview(
    packages: readonly PackageManifest[],
    testPackages: readonly PackageManifest[] = [],
  ): Promise<PlannedBuild[]> {
    return this.plan(packages.map(specOf), testPackages.map(specOf));
  }

  private async plan(requested: readonly PackageSpec[], others: readonly PackageSpec[]): Promise<PlannedBuild[]> {
    const relations = new TestRelations(requested, others);
    const planned: PlannedBuild[] = [];
    await forEachYielding(
      dependenciesFirst(requested, (spec) => spec),
      (spec) => {
        const { name, version } = spec;
        for (const { packageConfig, targetConfig, excluded } of this.selector.configPairsOf(spec, relations)) {
          const { target } = targetConfig;
          planned.push({
            name,
            version,
            packageConfig: packageConfig.name,
            target,
            targetConfig: targetConfig.name,
            excluded,
          });
        }
      },
    );
    return planned;
  }
}
