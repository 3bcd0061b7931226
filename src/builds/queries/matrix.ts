import { sql } from "kysely";
import { parseSpec } from "../package-spec.js";
import type { ConfigPair } from "../planning/selector.js";
import { loadRelatives, type PackageRow, relationsOf } from "../planning/test-relations.js";
import { allBuilds, buildInfoOf, packageCondition, type QueryContext } from "./build-states.js";
import { withPrevious } from "./previous.js";
import type { BuildFilter, BuildInfo, Matrix, MatrixRow, Slice } from "./types.js";

type PackageFilter = Pick<BuildFilter, "name" | "version">;

export function selectPackages(context: QueryContext, tenant: string, filter: PackageFilter) {
  return context.database
    .selectFrom("build_packages as package")
    .where("tenant", "=", tenant)
    .where("is_requested", "=", 1)
    .where(packageCondition(context, filter));
}

/** Evaluates each package's build rules in every target configuration that is not hidden. */
export async function applyRules(context: QueryContext, tenant: string, rows: readonly PackageRow[]) {
  const specs = rows.map((row) => parseSpec(row.spec));
  const relations = relationsOf(await loadRelatives(context.database, tenant, rows));
  const isListed = ({ targetConfig }: ConfigPair): boolean => !context.buildtab.belongs(targetConfig, "hidden");
  return specs.map((spec) => ({ spec, pairs: context.selector.configPairsOf(spec, relations).filter(isListed) }));
}

const placeOf = (...parts: string[]): string => parts.join("/");

async function loadBuilds(
  context: QueryContext,
  tenant: string,
  packages: readonly PackageRow[],
): Promise<Map<string, BuildInfo[]>> {
  const inSlice = sql<boolean>`package.id in (${sql.join([0, ...packages.map(({ id }) => id)])})`;
  const { rows } = await allBuilds(context, { tenant }, inSlice).execute(context.database);
  const builds = new Map<string, BuildInfo[]>();
  rows.sort((a, b) => (a.toolchain ?? "").localeCompare(b.toolchain ?? ""));
  for (const build of await withPrevious(context, rows.map(buildInfoOf))) {
    const place = placeOf(build.name, build.version, build.packageConfig, build.target, build.targetConfig);
    builds.set(place, [...(builds.get(place) ?? []), build]);
  }
  return builds;
}

export async function loadMatrix(
  context: QueryContext,
  tenant: string,
  { offset, limit, ...filter }: Slice & PackageFilter,
): Promise<Matrix> {
  const matching = selectPackages(context, tenant, filter);
  const { total } = await matching.select(({ fn }) => fn.countAll<number>().as("total")).executeTakeFirstOrThrow();
  const ordered = matching.selectAll().orderBy("name_key").orderBy("version_key", "desc");
  const packages = offset < total ? await ordered.limit(limit).offset(offset).execute() : [];
  const builds = await loadBuilds(context, tenant, packages);

  const rows = (await applyRules(context, tenant, packages)).flatMap(
    ({ spec: { name, version, project, configs, pinnedFragment }, pairs }, index) =>
      configs.map(
        (config): MatrixRow => ({
          name,
          version,
          project,
          commit: pinnedFragment && (packages[index]?.checksum ?? undefined),
          packageConfig: config.name,
          cells: pairs
            .filter(({ packageConfig }) => packageConfig === config)
            .map(({ targetConfig, excluded }) => {
              const found = builds.get(placeOf(name, version, config.name, targetConfig.target, targetConfig.name));
              // Existing builds win over the rules, because an archived tenant keeps its jobs when the buildtab
              // changes.
              return found ? { builds: found, excluded: undefined } : { builds: [], excluded: excluded ?? NOT_PLANNED };
            }),
        }),
      ),
  );
  const columns = context.buildtab.configs.filter((config) => !context.buildtab.belongs(config, "hidden"));
  return { columns: columns.map(({ target, name }) => ({ target, name })), rows, totalPackages: total };
}

const NOT_PLANNED = "the buildtab did not ask for it at the time";
