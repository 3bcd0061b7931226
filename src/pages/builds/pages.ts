import type { BuildFilter } from "../../builds/queries/types.js";
import { Refusal } from "../../platform/errors/refusal.js";
import { withQuery } from "../links.js";
import { binariesOf } from "../packages/binaries.js";
import { textsOf } from "../packages/texts.js";
import type { PageRequest } from "../page-request.js";
import { pagerOf } from "../paging.js";
import type { Page } from "../render.js";
import { describeTenant, listData, queriesOf, summaryOf, tenantsData } from "./data.js";
import { filterLink, filterOf, filterQuery, RESULT_FILTERS } from "./filter.js";
import { overviewOf } from "./overview.js";

const RECENT_TENANTS = { page: 0, offset: 0, limit: 10 };

const jsonLink = ({ links }: PageRequest, name: string, filter: BuildFilter): string =>
  withQuery(links.api(name), { pn: filter.name, ...filterQuery(filter) });

/** Builds the page with the counts and the matrix of a CI request or the published packages. `self` is its address. */
async function overviewPage(request: PageRequest, packages: Pick<BuildFilter, "name" | "version">, self: string) {
  const { config, links, parts } = request;
  const { tenant } = await queriesOf(request);
  const overview = await overviewOf(request, packages);
  const subject = [packages.name, packages.version].filter(Boolean).join(" ");
  const heading = subject || (tenant ? "CI request" : "Published packages");
  const badge = withQuery(links.path("-", "badge.svg"), { pn: packages.name, pv: packages.version });
  const { status } = overview.summary;
  return {
    template: "builds/overview",
    title: `${heading}: ${status === "none" ? "no builds" : status}`,
    section: tenant ? "packages" : "builds",
    json: jsonLink(request, "matrix", packages),
    data: {
      ...overview,
      heading,
      tenant: tenant && describeTenant(tenant, links),
      matrixPager: pagerOf(overview.matrix, config["build-pages"], self, "mp"),
      badge: `[![build](${request.origin}${badge})](${request.origin}${self})`,
      tokenRequired: parts.access.needsToken("control"),
    },
  };
}

/** A tenant's front page. `?packages=TEXT` narrows it to the packages whose names hold that text. */
export function tenantPage(request: PageRequest): Promise<Page> {
  const text = request.parameter("packages", "q")?.replace(/\p{Cc}/gu, "");
  if (!text) return overviewPage(request, {}, request.links.view("packages"));
  return overviewPage(request, { name: `*${text}*` }, request.links.view("packages", text));
}

/** Builds the pages at `/@TENANT/NAME` and `/@TENANT/NAME/VERSION`. */
export async function tenantPackagePage(request: PageRequest): Promise<Page> {
  const path = [request.segment("name"), request.segment("version")].filter(Boolean);
  const page = await overviewPage(request, { name: path[0], version: path[1] }, request.links.path(...path));
  const [row] = page.data.matrix.rows;
  if (!row) throw new Refusal(404, `package ${path.join("/")} not found`);
  const [pkg] = page.data.matrix.packages;
  const texts = pkg ? await textsOf(request, pkg) : [];
  const binaries = path[1] && (await binariesOf(request, row));
  return { ...page, data: { ...page.data, pkg, texts, binaries, self: request.links.path(...path) } };
}

export async function buildsPage(request: PageRequest): Promise<Page> {
  const { config, links } = request;
  const filter = filterOf(request);
  const packages = { name: filter.name, version: filter.version };
  const matrixLink = withQuery(filterLink(links, packages), { view: "matrix" });
  if (request.parameter("view") === "matrix") return overviewPage(request, packages, matrixLink);

  const { queries } = await queriesOf(request);
  const list = await listData(request);
  const isFront = filterLink(links, filter) === links.view("builds") && list.page === 0;
  const data = {
    filter,
    list,
    matrixLink,
    pager: pagerOf(list, config["build-pages"], filterLink(links, filter)),
    results: RESULT_FILTERS,
    toolchains: (await queries.toolchains(filter.tenant)).map(({ name, version }) => `${name}-${version}`),
  };
  const page = { section: "builds", json: jsonLink(request, "builds", filter) };
  // With `root-tenant-view builds`, a CI request's link leads to this page, so it shows the overview too.
  if (links.tenant && isFront) {
    const overview = await overviewPage(request, {}, links.view("builds"));
    return { ...overview, ...page, data: { ...overview.data, ...data } };
  }
  const summary = await summaryOf(queries, filter, links);
  const tenants = isFront ? (await tenantsData(request, RECENT_TENANTS)).items : [];
  return { ...page, template: "builds/list", title: "Builds", data: { ...data, summary, tenants } };
}
