import type { Config } from "../../config/config.js";
import { publishCommand, uploadCommand } from "../commands.js";
import { parseFragment } from "../fragment.js";
import { withQuery } from "../links.js";
import { type ListHead, pagerOf } from "../paging.js";
import type { Page } from "../render.js";
import { sectionChoices } from "../sections.js";
import type { Visit } from "../visit.js";
import { aboutData, advancedSearchData, catalogOf, packageData, recentData, searchData } from "./data.js";
import { textsOf } from "./texts.js";
import { dependsLine, prerequisiteLines, type Source } from "./usage.js";
import { versionData } from "./version.js";

async function waysToPublish(visit: Visit) {
  const { config } = visit.site;
  if (config["submit-data"] === undefined) return undefined;
  const [section] = await sectionChoices(visit.site);
  return {
    bdep: publishCommand(visit),
    curl: uploadCommand(visit, section),
    hasForm: config["submit-form"] !== undefined,
  };
}

export async function searchPage(visit: Visit): Promise<Page> {
  const { config } = visit.site;
  const catalog = await catalogOf(visit);
  const found = await searchData(visit);
  const description = found.page === 0 ? config["search-description"] : undefined;
  const page = {
    title: config["search-title"],
    section: "packages",
    json: withQuery(visit.links.api("packages"), { q: found.query, p: found.page || undefined }),
    fragment: description === undefined ? undefined : parseFragment(description),
  };
  if (!catalog?.packageCount) {
    const data = { hasRepository: catalog !== undefined, publish: await waysToPublish(visit) };
    return { ...page, template: "packages/empty", data };
  }
  const pager = pagerOf(found, config["search-pages"], visit.links.view("packages", found.query));
  return { ...page, template: "packages/search", data: { found, pager, recent: (await recentData(visit)).items } };
}

export async function advancedSearchPage(visit: Visit): Promise<Page> {
  const { links, site } = visit;
  const found = await advancedSearchData(visit);
  const { name, version, project, repository, reviews } = found.filter;
  const query = { pv: version, pr: project, rp: repository, rv: reviews };
  return {
    template: "packages/advanced-search",
    title: "Advanced search",
    section: "advanced-search",
    json: withQuery(links.api("advanced-search"), { pn: name, ...query, p: found.page || undefined }),
    data: { found, pager: pagerOf(found, site.config["search-pages"], links.view("advanced-search", name, query)) },
  };
}

interface Usable {
  readonly name: string;
  readonly version: string;
  readonly repository: Source;
  readonly dependents: ListHead;
}

/** What a package's page and a version's page both show. `self` is the page's address. */
function commonParts(config: Config, { name, version, repository, dependents }: Usable, self: string) {
  return {
    self,
    usage: { prerequisite: prerequisiteLines(repository), depends: dependsLine(name, version) },
    dependentsPager: pagerOf(dependents, config["search-pages"], self, "dp"),
  };
}

export async function packagePage(visit: Visit): Promise<Page> {
  const { config } = visit.site;
  const pkg = await packageData(visit);
  const self = visit.links.path(pkg.name);
  const pager = pagerOf(pkg.versions, config["search-pages"], withQuery(self, { q: pkg.versions.query }));
  const texts = textsOf(visit, { ...pkg, changes: undefined });
  return {
    template: "packages/package",
    title: pkg.name,
    section: "packages",
    json: visit.links.api("packages", pkg.name),
    data: { pkg, texts, pager, ...commonParts(config, pkg, self) },
  };
}

export async function versionPage(visit: Visit): Promise<Page> {
  const { config } = visit.site;
  const pkg = await versionData(visit);
  const { name, version } = pkg;
  const builds =
    config["build-config"] && (await (await import("../builds/overview.js")).overviewOf(visit, { name, version }));
  return {
    template: "packages/version",
    title: `${name} ${version}`,
    section: "packages",
    json: visit.links.api("packages", name, version),
    data: { pkg, builds, texts: textsOf(visit, pkg), ...commonParts(config, pkg, visit.links.path(name, version)) },
  };
}

export async function aboutPage(visit: Visit): Promise<Page> {
  const about = await aboutData(visit);
  const data = { about, prerequisiteLines };
  return { template: "packages/about", title: "About", section: "about", json: visit.links.api("about"), data };
}
