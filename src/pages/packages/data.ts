import { ifValid } from "../../bpkg/error.js";
import { parseLocation } from "../../bpkg/location.js";
import { Refusal } from "../../errors/refusal.js";
import { isoTime } from "../../manifest/time.js";
import type { Catalog } from "../../repository/catalog/catalog.js";
import { repositoryUrl } from "../../repository/location.js";
import { openCatalog } from "../../repository/open.js";
import { manifestOf, type Release } from "../../repository/release.js";
import { listHead, windowOf } from "../paging.js";
import type { Visit } from "../visit.js";
import { describeManifest, outlineOf } from "./manifest.js";

// What the package pages show, in the shape that `/-/api/` gives it.

const RECENT_RELEASES = 10;
const DEPENDENTS_ON_A_PAGE = 50;

/** Spares a list of packages the parsing of each one's whole manifest, README included. */
const openOutlines = (): WeakMap<Release, ReturnType<typeof outlineOf>> => new WeakMap();

/** `undefined` on a site without a repository. */
export async function catalogOf({ site }: Visit): Promise<Catalog | undefined> {
  return site.shared(openCatalog)?.current();
}

function describeRelease({ site, links }: Visit, release: Release) {
  const outlines = site.shared(openOutlines);
  const outline = outlines.get(release) ?? outlineOf(manifestOf(release));
  outlines.set(release, outline);
  const { name, version, section, published, size } = release;
  return { ...outline, section, size, published: isoTime(published), link: links.path(name, version.text) };
}

export async function searchData(visit: Visit) {
  const catalog = await catalogOf(visit);
  const query = visit.parameter("packages", "q") ?? "";
  const window = windowOf(visit, visit.site.config["search-page-entries"]);
  const { total, items } = catalog?.search(query, window) ?? { total: 0, items: [] };
  return { query, ...listHead(total, window), items: items.map((release) => describeRelease(visit, release)) };
}

/** Each section, under the canonical name by which `rp` selects it. */
function repositoriesOf(visit: Visit, catalog: Catalog) {
  return catalog.sections.map(({ name: section }) => {
    const { location } = sourceOf(visit, catalog, section);
    return { name: ifValid(() => parseLocation(location).canonicalName) ?? location, section, location };
  });
}

/** Every version that the filters select. As upstream, a value that names nothing selects nothing. */
export async function advancedSearchData(visit: Visit) {
  const filter = {
    name: visit.filter("advanced-search", "pn", "name"),
    // A `+` that was typed into the URL arrives as a space.
    version: visit.filter("pv", "version")?.replaceAll(" ", "+"),
    project: visit.filter("pr", "project"),
    repository: visit.filter("rp", "repository"),
    reviews: visit.filter("rv", "reviews"),
  };
  const catalog = await catalogOf(visit);
  const repositories = catalog ? repositoriesOf(visit, catalog) : [];
  const sections = repositories
    .filter(({ name, section }) => filter.repository === undefined || [name, section].includes(filter.repository))
    .map(({ section }) => section);
  const window = windowOf(visit, visit.site.config["search-page-entries"]);
  // No reviews are kept, so every version is unreviewed.
  const canMatch = catalog && (filter.reviews ?? "unreviewed") === "unreviewed";
  const { total, items } = canMatch ? await catalog.select({ ...filter, sections }, window) : { total: 0, items: [] };
  return { filter, repositories, ...listHead(total, window), items: items.map((each) => describeRelease(visit, each)) };
}

export async function recentData(visit: Visit) {
  const catalog = await catalogOf(visit);
  return { items: catalog?.recent(RECENT_RELEASES).map((release) => describeRelease(visit, release)) ?? [] };
}

export function dependentsOf(visit: Visit, catalog: Catalog, name: string) {
  const window = windowOf(visit, DEPENDENTS_ON_A_PAGE, "dp");
  const { total, items } = catalog.dependents(name, window);
  return {
    ...listHead(total, window),
    items: items.map(({ name, version }) => ({ name, version: version.text, link: visit.links.path(name) })),
  };
}

/** Where a project gets packages of this section from. */
export function sourceOf(visit: Visit, catalog: Catalog, section: string) {
  return { location: repositoryUrl(visit.origin + visit.links.root, section), trust: catalog.certificate?.fingerprint };
}

export async function packageData(visit: Visit) {
  const catalog = await catalogOf(visit);
  const releases = catalog?.versions(visit.segment("name")) ?? [];
  const [newest] = releases;
  if (!catalog || !newest) throw new Refusal(404, `package ${visit.segment("name")} not found`);
  const query = visit.parameter("q", "query") ?? "";
  const matching = releases.filter(({ version }) => version.text.includes(query));
  const window = windowOf(visit, visit.site.config["search-page-entries"]);
  const shown = matching.slice(window.offset, window.offset + window.limit);
  return {
    ...describeManifest(manifestOf(newest), catalog, visit.links),
    repository: sourceOf(visit, catalog, newest.section),
    versions: { query, ...listHead(matching.length, window), items: shown.map((each) => describeRelease(visit, each)) },
    dependents: dependentsOf(visit, catalog, newest.name),
  };
}

export async function aboutData(visit: Visit) {
  const catalog = await catalogOf(visit);
  const certificate = catalog?.certificate;
  return {
    packages: catalog?.packageCount ?? 0,
    sections: catalog?.sections.map((section) => ({ ...section, ...sourceOf(visit, catalog, section.name) })) ?? [],
    certificate: certificate && { ...certificate, expires: isoTime(certificate.expires) },
  };
}
