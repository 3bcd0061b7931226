import { Refusal } from "../errors/refusal.js";
import { sendJson } from "../http/reply.js";
import type { Page } from "./render.js";
import type { Visit } from "./visit.js";

export type Answer<T> = (visit: Visit) => Promise<T>;

// Templates, Markdown and queries load with the first request that needs them.
const load = {
  packagePages: () => import("./packages/pages.js"),
  packageData: () => import("./packages/data.js"),
  version: () => import("./packages/version.js"),
  buildPages: () => import("./builds/pages.js"),
  buildData: () => import("./builds/data.js"),
  overview: () => import("./builds/overview.js"),
  configs: () => import("./builds/configs.js"),
  log: () => import("./builds/log.js"),
  badge: () => import("./builds/badge.js"),
};

/** A tenant's packages are a CI request's, not the repository's. */
const byTenant =
  <T>(main: Answer<T>, tenant: Answer<T>): Answer<T> =>
  (visit) =>
    visit.links.tenant ? tenant(visit) : main(visit);

const page =
  (build: Answer<Page>): Answer<void> =>
  async (visit) =>
    (await import("./render.js")).sendPage(visit, await build(visit));

const json =
  (read: Answer<unknown>): Answer<void> =>
  async (visit) => {
    const data = await read(visit);
    visit.exchange.response.setHeader("Cache-Control", "private, no-cache");
    sendJson(visit.exchange, 200, data);
  };

const catalogJson = (read: Answer<unknown>): Answer<void> =>
  json(byTenant(read, () => Promise.reject(new Refusal(404, "not found; a tenant's packages are in -/api/matrix"))));

const tenantPage: Answer<Page> = async (visit) => (await load.buildPages()).tenantPage(visit);
const tenantPackagePage: Answer<Page> = async (visit) => (await load.buildPages()).tenantPackagePage(visit);
const searchPage = page(byTenant(async (visit) => (await load.packagePages()).searchPage(visit), tenantPage));

/** By the name of the first query parameter. */
export const VIEWS: Readonly<Record<string, Answer<void>>> = {
  packages: searchPage,
  "advanced-search": page(byTenant(async (visit) => (await load.packagePages()).advancedSearchPage(visit), tenantPage)),
  about: page(byTenant(async (visit) => (await load.packagePages()).aboutPage(visit), tenantPage)),
  builds: page(async (visit) => (await load.buildPages()).buildsPage(visit)),
  "build-configs": page(async (visit) => (await load.configs()).configsPage(visit)),
};

const BUILD = ":target/:targetConfig/:packageConfig/:toolchainName/:toolchainVersion";

/** By path below the root and the tenant. */
export const PATHS: Readonly<Record<string, Answer<void>>> = {
  "/-/api/packages": catalogJson(async (visit) => (await load.packageData()).searchData(visit)),
  "/-/api/packages/:name": catalogJson(async (visit) => (await load.packageData()).packageData(visit)),
  "/-/api/packages/:name/:version": catalogJson(async (visit) => (await load.version()).versionData(visit)),
  "/-/api/advanced-search": catalogJson(async (visit) => (await load.packageData()).advancedSearchData(visit)),
  "/-/api/recent": catalogJson(async (visit) => (await load.packageData()).recentData(visit)),
  "/-/api/about": catalogJson(async (visit) => (await load.packageData()).aboutData(visit)),
  "/-/api/builds": json(async (visit) => (await load.buildData()).listData(visit)),
  [`/-/api/builds/:name/:version/${BUILD}`]: json(async (visit) => (await load.log()).buildData(visit)),
  "/-/api/status": json(async (visit) => (await load.buildData()).statusData(visit)),
  "/-/api/matrix": json(async (visit) => (await load.overview()).matrixData(visit)),
  "/-/api/tenants": json(async (visit) => (await load.buildData()).tenantsData(visit)),
  "/-/api/build-configs": json(async (visit) => (await load.configs()).configsData(visit)),
  "/-/api/agents": json(async (visit) => (await load.configs()).agentsData(visit)),
  "/-/badge.svg": async (visit) => (await load.badge()).sendBadge(visit),
  "/:name": page(byTenant(async (visit) => (await load.packagePages()).packagePage(visit), tenantPackagePage)),
  "/:name/:version": page(byTenant(async (visit) => (await load.packagePages()).versionPage(visit), tenantPackagePage)),
  [`/:name/:version/log/${BUILD}{/:operation}`]: async (visit) => (await load.log()).sendLog(visit),
};
