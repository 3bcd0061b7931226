import { STATUSES } from "../../build2/protocol/status.js";
import type { BuildFilter, ResultFilter } from "../../builds/queries/types.js";
import { Refusal } from "../../platform/errors/refusal.js";
import type { Links, Query } from "../links.js";
import type { PageRequest } from "../page-request.js";

export const RESULT_FILTERS: readonly ResultFilter[] = ["unbuilt", "pending", "building", ...STATUSES];

/** Reads the build filter from the query. If the URL names no tenant, it covers all tenants that are not private. */
export function filterOf(request: PageRequest): BuildFilter {
  const requestedResult = request.filter("rs", "result");
  const result = RESULT_FILTERS.find((candidate) => candidate === requestedResult);
  if (requestedResult && !result) {
    throw new Refusal(400, `invalid parameter rs: expected one of *, ${RESULT_FILTERS.join(", ")}`);
  }
  return {
    tenant: request.links.tenant || undefined,
    name: request.filter("builds", "pn", "name"),
    // A `+` that was typed into the URL arrives as a space.
    version: request.filter("pv", "version")?.replaceAll(" ", "+"),
    toolchain: request.filter("th", "toolchain")?.replaceAll(" ", "+"),
    target: request.filter("tg", "target"),
    targetConfig: request.filter("tc", "target_config"),
    packageConfig: request.filter("pc", "package_config"),
    result,
  };
}

/** Turns a filter into query parameters. The package name is left out, because each link passes it differently. */
export function filterQuery({ version, toolchain, target, targetConfig, packageConfig, result }: BuildFilter): Query {
  return { pv: version, th: toolchain, tg: target, tc: targetConfig, pc: packageConfig, rs: result };
}

export function filterLink(links: Links, filter: BuildFilter): string {
  return links.view("builds", filter.name, filterQuery(filter));
}
