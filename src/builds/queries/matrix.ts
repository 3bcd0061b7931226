import { sql } from "kysely";
import { parseSpec } from "../package-spec.js";
import { loadRelatives, type PackageRow, relationsOf } from "../planning/relations.js";
import type { Cell, Selector } from "../planning/selector.js";
import { allCells, buildInfoOf, packageCondition, type View } from "./cells.js";
import type { BuildFilter, BuildInfo, Matrix, MatrixRow, Slice } from "./types.js";

type PackageFilter = Pick<BuildFilter, "name" | "version">;

export function selectPackages(view: View, tenant: string, filter: PackageFilter) {
  return view.database
    .selectFrom("build_packages as package")
    .where("tenant", "=", tenant)
    .where("is_requested", "=", 1)
    .where(packageCondition(view, filter));
}

/** What the rules say of each package in each configuration that is not hidden. */
export async function decide(view: View, selector: Selector, tenant: string, rows: readonly PackageRow[]) {
  const specs = rows.map((row) => parseSpec(row.spec));
  const relations = relationsOf(await loadRelatives(view.database, tenant, specs));
  const isListed = ({ targetConfig }: Cell): boolean => !view.buildtab.belongs(targetConfig, "hidden");
  return specs.map((spec) => ({ spec, cells: selector.cellsOf(spec, relations).filter(isListed) }));
}

const placeOf = (...parts: string[]): string => parts.join("/");

async function loadBuilds(
  view: View,
  tenant: string,
  packages: readonly PackageRow[],
): Promise<Map<string, BuildInfo[]>> {
  const inSlice = sql<boolean>`package.id in (${sql.join([0, ...packages.map(({ id }) => id)])})`;
  const { rows } = await allCells(view, { tenant }, inSlice).execute(view.database);
  const builds = new Map<string, BuildInfo[]>();
  for (const row of rows.sort((a, b) => (a.toolchain ?? "").localeCompare(b.toolchain ?? ""))) {
    const place = placeOf(row.name, row.version, row.package_config, row.target, row.target_config);
    builds.set(place, [...(builds.get(place) ?? []), buildInfoOf(row)]);
  }
  return builds;
}

export async function loadMatrix(
  view: View,
  selector: Selector,
  tenant: string,
  { offset, limit, ...filter }: Slice & PackageFilter,
): Promise<Matrix> {
  const matching = selectPackages(view, tenant, filter);
  const { total } = await matching.select(({ fn }) => fn.countAll<number>().as("total")).executeTakeFirstOrThrow();
  const ordered = matching.selectAll().orderBy("name_key").orderBy("version_key", "desc");
  const packages = offset < total ? await ordered.limit(limit).offset(offset).execute() : [];
  const builds = await loadBuilds(view, tenant, packages);

  const rows = (await decide(view, selector, tenant, packages)).flatMap(
    ({ spec: { name, version, project, configs, pinnedFragment }, cells }, index) =>
      configs.map(
        (config): MatrixRow => ({
          name,
          version,
          project,
          commit: pinnedFragment && (packages[index]?.checksum ?? undefined),
          packageConfig: config.name,
          cells: cells
            .filter(({ packageConfig }) => packageConfig === config)
            .map(({ targetConfig, excluded }) => {
              const found = builds.get(placeOf(name, version, config.name, targetConfig.target, targetConfig.name));
              // An archived tenant keeps its jobs when the buildtab changes.
              return found ? { builds: found, excluded: undefined } : { builds: [], excluded: excluded ?? NOT_PLANNED };
            }),
        }),
      ),
  );
  const columns = view.buildtab.configs.filter((config) => !view.buildtab.belongs(config, "hidden"));
  return { columns: columns.map(({ target, name }) => ({ target, name })), rows, totalPackages: total };
}

const NOT_PLANNED = "the buildtab did not ask for it at the time";
