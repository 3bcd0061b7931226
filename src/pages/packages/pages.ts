import type { Config } from "../../config/config.js";
import { overviewOf } from "../builds/overview.js";
import { publishCommand, uploadCommand } from "../commands.js";
import { parseFragment } from "../fragment.js";
import { withQuery } from "../links.js";
import type { PageRequest } from "../page-request.js";
import { type ListHead, pagerOf } from "../paging.js";
import type { Page } from "../render.js";
import { sectionChoices } from "../sections.js";
import { aboutData } from "./about.js";
import { advancedSearchData, catalogOf, packageData, recentData, searchData } from "./data.js";
import { textsOf } from "./texts.js";
import { dependsLine, fetchCommands, type PrerequisiteRepository, prerequisiteLines } from "./usage.js";
import { versionData } from "./version.js";

async function waysToPublish(request: PageRequest) {
  const { config } = request;
  if (config["submit-data"] === undefined) return undefined;
  const [section] = await sectionChoices(request.parts);
  return {
    bdep: publishCommand(request),
    curl: uploadCommand(request, section),
    hasForm: config["submit-form"] !== undefined,
  };
}

export async function searchPage(request: PageRequest): Promise<Page> {
  const { config } = request;
  const catalog = await catalogOf(request);
  const found = await searchData(request);
  const description = found.page === 0 ? config["search-description"] : undefined;
  const page = {
    title: config["search-title"],
    section: "packages",
    json: withQuery(request.links.api("packages"), { q: found.query, p: found.page || undefined }),
    fragment: description === undefined ? undefined : parseFragment(description),
  };
  if (!catalog?.packageCount) {
    const data = {
      hasRepository: catalog !== undefined,
      isOwn: catalog?.own !== undefined,
      publish: await waysToPublish(request),
    };
    return { ...page, template: "packages/empty", data };
  }
  const pager = pagerOf(found, config["search-pages"], request.links.view("packages", found.query));
  const recent = (await recentData(request)).items;
  catalog.prepare();
  return { ...page, template: "packages/search", data: { found, pager, recent } };
}

export async function advancedSearchPage(request: PageRequest): Promise<Page> {
  const { config, links } = request;
  const found = await advancedSearchData(request);
  const { name, version, project, repository, reviews } = found.filter;
  const query = { pv: version, pr: project, rp: repository, rv: reviews };
  return {
    template: "packages/advanced-search",
    title: "Advanced search",
    section: "advanced-search",
    json: withQuery(links.api("advanced-search"), { pn: name, ...query, p: found.page || undefined }),
    data: {
      found,
      hasReviews: config["reviews-dir"] !== undefined,
      pager: pagerOf(found, config["search-pages"], links.view("advanced-search", name, query)),
    },
  };
}

interface PackageUsage {
  readonly name: string;
  readonly version: string;
  readonly repository: PrerequisiteRepository;
  readonly dependents: ListHead;
}

/** Returns the data that a package's page and a version's page share. `self` is the page's address. */
function commonParts(config: Config, { name, version, repository, dependents }: PackageUsage, self: string) {
  return {
    self,
    usage: { prerequisite: prerequisiteLines(repository), depends: dependsLine(name, version) },
    dependentsPager: pagerOf(dependents, config["search-pages"], self, "dp"),
  };
}

export async function packagePage(request: PageRequest): Promise<Page> {
  const { config } = request;
  const pkg = await packageData(request);
  const rp = request.filter("rp", "repository");
  const self = withQuery(request.links.path(pkg.name), { rp });
  const pager = pagerOf(pkg.versions, config["search-pages"], withQuery(self, { q: pkg.versions.query }));
  const texts = await textsOf(request, { ...pkg, changes: undefined });
  return {
    template: "packages/package",
    title: pkg.name,
    section: "packages",
    json: withQuery(request.links.api("packages", pkg.name), { rp }),
    data: { pkg, rp, texts, pager, ...commonParts(config, pkg, self) },
  };
}

export async function versionPage(request: PageRequest): Promise<Page> {
  const { config } = request;
  const pkg = await versionData(request);
  const { name, version } = pkg;
  const mayBeBuilt = config["build-config"] !== undefined && pkg.source?.kind !== "mirror" && !pkg.yanked;
  const overview = mayBeBuilt ? await overviewOf(request, { name, version }) : undefined;
  // A version of the loadtab's is not in the queue unless a buildable repository has it.
  const builds = pkg.source && overview?.matrix.total === 0 ? undefined : overview;
  return {
    template: "packages/version",
    title: `${name} ${version}`,
    section: "packages",
    json: withQuery(request.links.api("packages", name, version), { rp: request.filter("rp", "repository") }),
    data: {
      pkg,
      builds,
      texts: await textsOf(request, pkg),
      ...commonParts(config, pkg, pkg.link),
    },
  };
}

export async function aboutPage(request: PageRequest): Promise<Page> {
  const about = await aboutData(request);
  const data = { about, fetchCommands, prerequisiteLines };
  return { template: "packages/about", title: "About", section: "about", json: request.links.api("about"), data };
}
