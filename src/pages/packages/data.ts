import { ifValid } from "../../build2/error.js";
import { parseLocation } from "../../build2/location.js";
import { isoTime } from "../../manifest/time.js";
import { Refusal } from "../../platform/errors/refusal.js";
import type { Catalog } from "../../repository/catalog/catalog.js";
import { repositoryUrl } from "../../repository/location.js";
import { manifestOf, type Release } from "../../repository/release.js";
import type { PageRequest } from "../page-request.js";
import { listHead, windowOf } from "../paging.js";
import { describeManifest } from "./manifest.js";

// These functions gather the data of the package pages. `/-/api/` serves the same data as JSON.

const RECENT_RELEASES = 10;
const DEPENDENTS_ON_A_PAGE = 50;

/** Returns the current catalog, or `undefined` on a site without a repository. */
export async function catalogOf({ parts }: PageRequest): Promise<Catalog | undefined> {
  return parts.catalog?.current();
}

function describeRelease({ parts, links }: PageRequest, release: Release) {
  const { name, version, section, published, size } = release;
  return {
    ...parts.outlineOf(release),
    section,
    size,
    published: isoTime(published),
    link: links.path(name, version.text),
  };
}

export async function searchData(request: PageRequest) {
  const catalog = await catalogOf(request);
  const query = request.parameter("packages", "q") ?? "";
  const window = windowOf(request, request.config["search-page-entries"]);
  const { total, items } = (await catalog?.search(query, window)) ?? { total: 0, items: [] };
  return { query, ...listHead(total, window), items: items.map((release) => describeRelease(request, release)) };
}

/** Lists the sections with their canonical repository names, by which the `rp` parameter selects one. */
function repositoriesOf(request: PageRequest, catalog: Catalog) {
  return catalog.sections.map(({ name: section }) => {
    const { location } = sourceOf(request, catalog, section);
    return { name: ifValid(() => parseLocation(location).canonicalName) ?? location, section, location };
  });
}

/** Finds the versions that the filters select. As in upstream brep, an unknown value gives an empty list. */
export async function advancedSearchData(request: PageRequest) {
  const filter = {
    name: request.filter("advanced-search", "pn", "name"),
    // A `+` that was typed into the URL arrives as a space.
    version: request.filter("pv", "version")?.replaceAll(" ", "+"),
    project: request.filter("pr", "project"),
    repository: request.filter("rp", "repository"),
    reviews: request.filter("rv", "reviews"),
  };
  const catalog = await catalogOf(request);
  const repositories = catalog ? repositoriesOf(request, catalog) : [];
  const sections = repositories
    .filter(({ name, section }) => filter.repository === undefined || [name, section].includes(filter.repository))
    .map(({ section }) => section);
  const window = windowOf(request, request.config["search-page-entries"]);
  // No reviews are kept, so every version is unreviewed.
  const canMatch = catalog && (filter.reviews ?? "unreviewed") === "unreviewed";
  const { total, items } = canMatch ? await catalog.select({ ...filter, sections }, window) : { total: 0, items: [] };
  return {
    filter,
    repositories,
    ...listHead(total, window),
    items: items.map((each) => describeRelease(request, each)),
  };
}

export async function recentData(request: PageRequest) {
  const catalog = await catalogOf(request);
  return { items: catalog?.recent(RECENT_RELEASES).map((release) => describeRelease(request, release)) ?? [] };
}

export function dependentsOf(request: PageRequest, catalog: Catalog, name: string) {
  const window = windowOf(request, DEPENDENTS_ON_A_PAGE, "dp");
  const { total, items } = catalog.dependents(name, window);
  return {
    ...listHead(total, window),
    items: items.map(({ name, version }) => ({ name, version: version.text, link: request.links.path(name) })),
  };
}

/** Returns the location and fingerprint that a project needs to fetch this section's packages. */
export function sourceOf(request: PageRequest, catalog: Catalog, section: string) {
  return {
    location: repositoryUrl(request.origin + request.links.root, section),
    trust: catalog.certificate?.fingerprint,
  };
}

export async function packageData(request: PageRequest) {
  const catalog = await catalogOf(request);
  const releases = catalog?.versions(request.segment("name")) ?? [];
  const [newest] = releases;
  if (!catalog || !newest) throw new Refusal(404, `package ${request.segment("name")} not found`);
  const query = request.parameter("q", "query") ?? "";
  const matching = releases.filter(({ version }) => version.text.includes(query));
  const window = windowOf(request, request.config["search-page-entries"]);
  const shown = matching.slice(window.offset, window.offset + window.limit);
  return {
    ...describeManifest(manifestOf(newest), catalog, request.links),
    repository: sourceOf(request, catalog, newest.section),
    versions: {
      query,
      ...listHead(matching.length, window),
      items: shown.map((each) => describeRelease(request, each)),
    },
    dependents: dependentsOf(request, catalog, newest.name),
  };
}

export async function aboutData(request: PageRequest) {
  const catalog = await catalogOf(request);
  const certificate = catalog?.certificate;
  return {
    packages: catalog?.packageCount ?? 0,
    sections: catalog?.sections.map((section) => ({ ...section, ...sourceOf(request, catalog, section.name) })) ?? [],
    certificate: certificate && { ...certificate, expires: isoTime(certificate.expires) },
  };
}
