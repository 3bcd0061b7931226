import { Refusal } from "../platform/errors/refusal.js";
import { sendJson } from "../platform/http/reply.js";
import { sendBadge } from "./builds/badge.js";
import { agentsData, configsData, configsPage } from "./builds/configs.js";
import { listData, statusData, tenantsData } from "./builds/data.js";
import { liveData, sendLivePage } from "./builds/live.js";
import { buildData, sendLog } from "./builds/log.js";
import { matrixData } from "./builds/overview.js";
import { buildsPage, tenantPackagePage, tenantPage } from "./builds/pages.js";
import { aboutData } from "./packages/about.js";
import { advancedSearchData, packageData, recentData, searchData } from "./packages/data.js";
import { aboutPage, advancedSearchPage, packagePage, searchPage, versionPage } from "./packages/pages.js";
import { versionData } from "./packages/version.js";
import type { PageRequest } from "./page-request.js";
import { type Page, sendPage } from "./render.js";

export type PageHandler<T> = (request: PageRequest) => Promise<T>;

/** Chooses a handler by whether the URL names a tenant, whose packages come from a CI request, not the repository. */
const byTenant =
  <T>(main: PageHandler<T>, tenant: PageHandler<T>): PageHandler<T> =>
  (request) =>
    request.links.tenant ? tenant(request) : main(request);

const page =
  (build: PageHandler<Page>): PageHandler<void> =>
  async (request) =>
    sendPage(request, await build(request));

const json =
  (read: PageHandler<unknown>): PageHandler<void> =>
  async (request) => {
    const data = await read(request);
    request.exchange.response.setHeader("Cache-Control", "private, no-cache");
    sendJson(request.exchange, 200, data);
  };

const catalogJson = (read: PageHandler<unknown>): PageHandler<void> =>
  json(byTenant(read, () => Promise.reject(new Refusal(404, "not found; a tenant's packages are in -/api/matrix"))));

/** The pages that the first query parameter selects, as in `?builds`. */
export const VIEWS: Readonly<Record<string, PageHandler<void>>> = {
  packages: page(byTenant(searchPage, tenantPage)),
  "advanced-search": page(byTenant(advancedSearchPage, tenantPage)),
  about: page(byTenant(aboutPage, tenantPage)),
  builds: page(buildsPage),
  "build-configs": page(configsPage),
};

const BUILD = ":target/:targetConfig/:packageConfig/:toolchainName/:toolchainVersion";

/** The pages that the path selects. Paths are relative to the site's root and the tenant. */
export const PATHS: Readonly<Record<string, PageHandler<void>>> = {
  "/-/api/packages": catalogJson(searchData),
  "/-/api/packages/:name": catalogJson(packageData),
  "/-/api/packages/:name/:version": catalogJson(versionData),
  "/-/api/advanced-search": catalogJson(advancedSearchData),
  "/-/api/recent": catalogJson(recentData),
  "/-/api/about": catalogJson(aboutData),
  "/-/api/builds": json(listData),
  [`/-/api/builds/:name/:version/${BUILD}`]: json(buildData),
  [`/-/api/builds/:name/:version/${BUILD}/live`]: json(liveData),
  "/-/api/status": json(statusData),
  "/-/api/matrix": json(matrixData),
  "/-/api/tenants": json(tenantsData),
  "/-/api/build-configs": json(configsData),
  "/-/api/agents": json(agentsData),
  "/-/badge.svg": sendBadge,
  "/:name": page(byTenant(packagePage, tenantPackagePage)),
  "/:name/:version": page(byTenant(versionPage, tenantPackagePage)),
  [`/:name/:version/log/${BUILD}{/:operation}`]: sendLog,
  [`/:name/:version/live/${BUILD}`]: sendLivePage,
};
