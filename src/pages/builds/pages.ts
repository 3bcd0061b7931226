import { openAccess } from "../../auth/access.js";
import type { BuildFilter } from "../../builds/queries/types.js";
import { Refusal } from "../../errors/refusal.js";
import { withQuery } from "../links.js";
import { binariesOf } from "../packages/binaries.js";
import { pagerOf } from "../paging.js";
import type { Page } from "../render.js";
import type { Visit } from "../visit.js";
import { describeTenant, listData, queriesOf, summaryOf, tenantsData } from "./data.js";
import { filterLink, filterOf, filterQuery, RESULT_FILTERS } from "./filter.js";
import { overviewOf } from "./overview.js";

const RECENT_TENANTS = { page: 0, offset: 0, limit: 10 };

const jsonLink = ({ links }: Visit, name: string, filter: BuildFilter): string =>
  withQuery(links.api(name), { pn: filter.name, ...filterQuery(filter) });

/** The counts and the matrix of a CI request, or of the published packages. `self` is the page's address. */
async function overviewPage(visit: Visit, packages: Pick<BuildFilter, "name" | "version">, self: string) {
  const { links, site } = visit;
  const { tenant } = await queriesOf(visit);
  const overview = await overviewOf(visit, packages);
  const subject = [packages.name, packages.version].filter(Boolean).join(" ");
  const heading = subject || (tenant ? "CI request" : "Published packages");
  const badge = withQuery(links.path("-", "badge.svg"), { pn: packages.name, pv: packages.version });
  const { status } = overview.summary;
  return {
    template: "builds/overview",
    title: `${heading}: ${status === "none" ? "no builds" : status}`,
    section: tenant ? "packages" : "builds",
    json: jsonLink(visit, "matrix", packages),
    data: {
      ...overview,
      heading,
      tenant: tenant && describeTenant(tenant, links),
      matrixPager: pagerOf(overview.matrix, site.config["build-pages"], self, "mp"),
      badge: `[![build](${visit.origin}${badge})](${visit.origin}${self})`,
      tokenRequired: site.shared(openAccess).needsToken("control"),
    },
  };
}

/** A tenant's front page. `?packages=TEXT` narrows it to the packages whose names hold that text. */
export function tenantPage(visit: Visit): Promise<Page> {
  const text = visit.parameter("packages", "q")?.replace(/\p{Cc}/gu, "");
  if (!text) return overviewPage(visit, {}, visit.links.view("packages"));
  return overviewPage(visit, { name: `*${text}*` }, visit.links.view("packages", text));
}

/** `/@TENANT/NAME` and `/@TENANT/NAME/VERSION`. */
export async function tenantPackagePage(visit: Visit): Promise<Page> {
  const path = [visit.segment("name"), visit.segment("version")].filter(Boolean);
  const page = await overviewPage(visit, { name: path[0], version: path[1] }, visit.links.path(...path));
  const [row] = page.data.matrix.rows;
  if (!row) throw new Refusal(404, `package ${path.join("/")} not found`);
  return { ...page, data: { ...page.data, binaries: path[1] && (await binariesOf(visit, row)) } };
}

export async function buildsPage(visit: Visit): Promise<Page> {
  const { links, site } = visit;
  const filter = filterOf(visit);
  const packages = { name: filter.name, version: filter.version };
  const matrixLink = withQuery(filterLink(links, packages), { view: "matrix" });
  if (visit.parameter("view") === "matrix") return overviewPage(visit, packages, matrixLink);

  const { queries } = await queriesOf(visit);
  const list = await listData(visit);
  const isFront = filterLink(links, filter) === links.view("builds") && list.page === 0;
  const data = {
    filter,
    list,
    matrixLink,
    pager: pagerOf(list, site.config["build-pages"], filterLink(links, filter)),
    results: RESULT_FILTERS,
    toolchains: (await queries.toolchains(filter.tenant)).map(({ name, version }) => `${name}-${version}`),
  };
  const page = { section: "builds", json: jsonLink(visit, "builds", filter) };
  // With `root-tenant-view builds`, this is where a CI request's link leads.
  if (links.tenant && isFront) {
    const overview = await overviewPage(visit, {}, links.view("builds"));
    return { ...overview, ...page, data: { ...overview.data, ...data } };
  }
  const summary = await summaryOf(queries, filter, links);
  const tenants = isFront ? (await tenantsData(visit, RECENT_TENANTS)).items : [];
  return { ...page, template: "builds/list", title: "Builds", data: { ...data, summary, tenants } };
}
