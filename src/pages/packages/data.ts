import { isoTime } from "../../manifest/time.js";
import { Refusal } from "../../platform/errors/refusal.js";
import type { Catalog } from "../../repository/catalog/catalog.js";
import { isYanked, manifestOf, type Release } from "../../repository/release.js";
import type { PageRequest } from "../page-request.js";
import { listHead, windowOf } from "../paging.js";
import { describeManifest } from "./manifest.js";
import {
  addressOf,
  chosenSources,
  describeOther,
  describeOtherFully,
  knownPackages,
  packageLink,
  sectionsOf,
  versionLink,
} from "./repositories.js";
import { describeReviews, reviewsTest } from "./reviews.js";

// These functions gather the data of the package pages. `/-/api/` serves the same data as JSON.

const DEPENDENTS_ON_A_PAGE = 50;
const NOTHING = { total: 0, items: [] };

/** Returns the current catalog, or `undefined` on a site that lists no repository. */
export async function catalogOf({ parts }: PageRequest): Promise<Catalog | undefined> {
  return parts.catalog?.current();
}

/** A mirror does not know when its origin published a release. */
export function publishedTime({ published }: Release): string | undefined {
  return published ? isoTime(published) : undefined;
}

function describeYank(release: Release) {
  return isYanked(release) ? { reason: release.yank.reason, time: isoTime(release.yank.time) } : undefined;
}

async function describeReleases(request: PageRequest, catalog: Catalog | undefined, releases: readonly Release[]) {
  if (!catalog) return [];
  const scan = await request.parts.reviews?.();
  return releases.map((release) => ({
    ...request.parts.outlineOf(release),
    section: release.section,
    size: release.size || undefined,
    published: publishedTime(release),
    link: versionLink(request, catalog, release),
    source: describeOther(catalog.sourceOf(release).other),
    yanked: describeYank(release),
    reviews: describeReviews(request, scan, release)?.summary,
  }));
}

export async function searchData(request: PageRequest) {
  const catalog = await catalogOf(request);
  const query = request.parameter("packages", "q") ?? "";
  const window = windowOf(request, request.config["search-page-entries"]);
  const { total, items } = (await catalog?.search(query, window)) ?? NOTHING;
  return { query, ...listHead(total, window), items: await describeReleases(request, catalog, items) };
}

/** Returns the test for the `rp` parameter. */
function repositoryTest(request: PageRequest, catalog: Catalog, rp: string | undefined) {
  if (rp === undefined) return () => true;
  const chosen = sectionsOf(request, catalog, rp);
  return (release: Release): boolean =>
    chosen.some(
      ({ source, section }) => section === release.section && source.other === catalog.sourceOf(release).other,
    );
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
  const repositories = (catalog ? sectionsOf(request, catalog) : []).map(({ source, name, section }) => ({
    name,
    section,
    location: addressOf(request, source, section).location,
    source: describeOther(source.other),
  }));
  const window = windowOf(request, request.config["search-page-entries"]);
  const tests = [
    ...(catalog ? [repositoryTest(request, catalog, filter.repository)] : []),
    reviewsTest(await request.parts.reviews?.(), filter.reviews),
  ];
  const accepts = (release: Release): boolean => tests.every((test) => test(release));
  const { total, items } = (await catalog?.select({ ...filter, accepts }, window)) ?? NOTHING;
  return { filter, repositories, ...listHead(total, window), items: await describeReleases(request, catalog, items) };
}

export async function recentData(request: PageRequest) {
  const catalog = await catalogOf(request);
  return { items: await describeReleases(request, catalog, (await catalog?.recent()) ?? []) };
}

/** Returns the fields that a package's page and a version's page share. */
export async function releaseData(request: PageRequest, catalog: Catalog, release: Release) {
  const window = windowOf(request, DEPENDENTS_ON_A_PAGE, "dp");
  const { total, items } = await catalog.dependents(release.name, window);
  const source = catalog.sourceOf(release);
  return {
    ...describeManifest(manifestOf(release), knownPackages(request, catalog, release)),
    link: versionLink(request, catalog, release),
    packageLink: packageLink(request, catalog, release),
    repository: addressOf(request, source, release.section),
    source: await describeOtherFully(source.other),
    yanked: describeYank(release),
    dependents: {
      ...listHead(total, window),
      items: items.map(({ name, version }) => ({ name, version: version.text, link: request.links.path(name) })),
    },
  };
}

export async function packageData(request: PageRequest) {
  const catalog = await catalogOf(request);
  const name = request.segment("name");
  const releases = catalog?.versions(name, { sources: chosenSources(request, catalog), withYanked: true }) ?? [];
  // A package whose versions are all yanked is described by the highest of them.
  const newest = releases.find((release) => !isYanked(release)) ?? releases[0];
  if (!catalog || !newest) throw new Refusal(404, `package ${name} not found`);
  const query = request.parameter("q", "query") ?? "";
  const matching = releases.filter(({ version }) => version.text.includes(query));
  const window = windowOf(request, request.config["search-page-entries"]);
  const items = await describeReleases(request, catalog, matching.slice(window.offset, window.offset + window.limit));
  return {
    ...(await releaseData(request, catalog, newest)),
    versions: { query, ...listHead(matching.length, window), items },
  };
}
