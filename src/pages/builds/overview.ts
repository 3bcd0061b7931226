import type { BuildFilter } from "../../builds/queries/types.js";
import type { PageRequest } from "../page-request.js";
import { listHead, windowOf } from "../paging.js";
import { describeBuild, queriesOf, summaryOf } from "./data.js";
import { filterOf } from "./filter.js";
import { packagesOf } from "./packages.js";

type Packages = Pick<BuildFilter, "name" | "version">;

/** Returns one page of the build matrix. Rows are package configurations, and columns are target configurations. */
export async function matrixData(request: PageRequest, packages: Packages = filterOf(request), pageParameter = "p") {
  const { queries } = await queriesOf(request);
  const window = windowOf(request, request.config["build-page-entries"], pageParameter);
  const { columns, rows, totalPackages } = await queries.matrix(request.links.tenant, window, packages);
  return {
    ...listHead(totalPackages, window),
    columns: columns.map(({ name, target }) => ({ targetConfig: name, target })),
    rows: rows.map(({ cells, ...row }) => ({
      ...row,
      cells: cells.map(({ builds, excluded }) => ({
        builds: builds.map((build) => describeBuild(build, request.links)),
        excluded,
      })),
    })),
    packages: await packagesOf(request, rows),
  };
}

/** Lays the matrix out as a table whose longer side runs down the page. */
function tableOf(
  { columns, rows }: Awaited<ReturnType<typeof matrixData>>,
  { links }: PageRequest,
  tenantCommit: string | undefined,
) {
  const configs = columns.map(({ targetConfig, target }) => ({ label: targetConfig, detail: target, link: undefined }));
  const packages = rows.map(({ name, version, commit, packageConfig }) => ({
    label: packageConfig === "default" ? name : `${name} · ${packageConfig}`,
    detail: commit && !tenantCommit ? `${version} · ${commit.slice(0, 12)}` : version,
    link: links.path(name, version),
  }));
  const cells = rows.map((row) => row.cells);
  if (packages.length > configs.length) return { corner: "Package", down: packages, across: configs, cells };
  const turned = configs.map((_, column) => cells.map((row) => row[column]));
  return { corner: "Configuration", down: configs, across: packages, cells: turned };
}

export async function overviewOf(request: PageRequest, packages: Packages) {
  const { queries, tenant } = await queriesOf(request);
  const summary = await summaryOf(queries, { ...packages, tenant: request.links.tenant }, request.links);
  const matrix = await matrixData(request, packages, "mp");
  return { summary, matrix, table: tableOf(matrix, request, tenant?.commit) };
}
