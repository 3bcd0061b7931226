import { STATUSES } from "../../builds/protocol/status.js";
import type { BuildFilter, ResultFilter } from "../../builds/queries/types.js";
import { Refusal } from "../../errors/refusal.js";
import type { Links, Query } from "../links.js";
import type { Visit } from "../visit.js";

export const RESULT_FILTERS: readonly ResultFilter[] = ["unbuilt", "pending", "building", ...STATUSES];

/** The filter in upstream's parameters. Outside a tenant, it spans all tenants that are not private. */
export function filterOf(visit: Visit): BuildFilter {
  const given = (...names: string[]): string | undefined => {
    const value = visit.parameter(...names);
    if (value && /\p{Cc}/u.test(value)) throw new Refusal(400, `invalid parameter ${names[0]}: control character`);
    return value === "*" ? undefined : value;
  };
  const result = RESULT_FILTERS.find((candidate) => candidate === given("rs"));
  if (given("rs") && !result) {
    throw new Refusal(400, `invalid parameter rs: expected one of *, ${RESULT_FILTERS.join(", ")}`);
  }
  return {
    tenant: visit.links.tenant || undefined,
    name: given("builds", "pn"),
    // A `+` that was typed into the URL arrives as a space.
    version: given("pv")?.replaceAll(" ", "+"),
    toolchain: given("th")?.replaceAll(" ", "+"),
    target: given("tg"),
    targetConfig: given("tc"),
    packageConfig: given("pc"),
    result,
  };
}

/** The filter as parameters, less the package's name. */
export function filterQuery({ version, toolchain, target, targetConfig, packageConfig, result }: BuildFilter): Query {
  return { pv: version, th: toolchain, tg: target, tc: targetConfig, pc: packageConfig, rs: result };
}

export function filterLink(links: Links, filter: BuildFilter): string {
  return links.view("builds", filter.name, filterQuery(filter));
}
