import { ifValid } from "../../build2/error.js";
import { parseLocation } from "../../build2/location.js";
import { isoTime } from "../../manifest/time.js";
import type { Catalog } from "../../repository/catalog/catalog.js";
import type { CatalogSource } from "../../repository/catalog/source.js";
import { LoadtabRepository } from "../../repository/loadtab/loadtab.js";
import { repositoryUrl } from "../../repository/location.js";
import type { OtherRepository } from "../../repository/other.js";
import type { Release } from "../../repository/release.js";
import { withQuery } from "../links.js";
import type { PageRequest } from "../page-request.js";
import type { KnownPackages } from "./manifest.js";

// These functions say which repository a package is in: the site's own, one of the loadtab's, or a mirrored one.

/** Returns a path from another repository as part of a URL. */
export const encodePath = (path: string): string => path.split("/").map(encodeURIComponent).join("/");

/** Returns the location and fingerprint that a project needs to fetch the packages of a section. */
export function addressOf(request: PageRequest, { other, certificate }: CatalogSource, section: string) {
  const site = request.origin + request.links.root;
  const base = other?.mirror ? site + other.mirror.path : other?.origin;
  return {
    location: base === undefined ? repositoryUrl(site, section) : base + (section && `/${encodePath(section)}`),
    trust: certificate?.fingerprint,
  };
}

/** Names the repository of a release that is not in the site's own. */
export function describeOther(other: OtherRepository | undefined) {
  return other && { kind: other.mirror ? "mirror" : "loadtab", name: other.name, origin: other.origin };
}

/** Like `describeOther`, but also says how up to date the list of its packages is. */
export async function describeOtherFully(other: OtherRepository | undefined) {
  const names = describeOther(other);
  const { checked, problem } = (await other?.mirror?.freshness()) ?? {};
  // The cause names files of the server, so only the log has it.
  const isUnreadable = other instanceof LoadtabRepository && other.problem !== undefined;
  return (
    names && {
      ...names,
      checked: checked === undefined ? undefined : isoTime(checked),
      problem: isUnreadable ? "its manifests cannot be read" : problem,
    }
  );
}

/** Returns the name by which the `rp` parameter selects a section, which is its canonical name. */
function canonicalNameOf(request: PageRequest, source: CatalogSource, section: string): string {
  const { location } = addressOf(request, source, section);
  return ifValid(() => parseLocation(location).canonicalName) ?? location;
}

/** Lists the sections of all repositories. `rp` keeps those that have it as one of their names. */
export function sectionsOf(request: PageRequest, catalog: Catalog, rp?: string) {
  return catalog.sources.flatMap((source) =>
    source.sections.flatMap(({ name: section }) => {
      const name = canonicalNameOf(request, source, section);
      const isChosen = rp === undefined || rp === name || rp === (source.other?.name ?? section);
      return isChosen ? { source, name, section } : [];
    }),
  );
}

/** Returns the repositories in which a package's or a version's page looks: all, unless `rp` selects some. */
export function chosenSources(request: PageRequest, catalog: Catalog): readonly CatalogSource[] {
  const rp = request.filter("rp", "repository");
  return rp === undefined
    ? catalog.sources
    : [...new Set(sectionsOf(request, catalog, rp).map(({ source }) => source))];
}

/** Adds `rp` to a link to `release`, if the link would otherwise lead to `shown` in another repository. */
function linkTo(request: PageRequest, catalog: Catalog, path: string, release: Release, shown: Release | undefined) {
  const source = catalog.sourceOf(release);
  if (!shown || catalog.sourceOf(shown) === source) return path;
  return withQuery(path, { rp: canonicalNameOf(request, source, release.section) });
}

export function versionLink(request: PageRequest, catalog: Catalog, release: Release): string {
  const { name, version } = release;
  const path = request.links.inTenant("").path(name, version.text);
  return linkTo(request, catalog, path, release, catalog.find(name, version.text));
}

/** A package's page lists all repositories' versions. Only a mirrored package of the same name has a page apart. */
export function packageLink(request: PageRequest, catalog: Catalog, release: Release): string {
  const path = request.links.inTenant("").path(release.name);
  const isMirrored = (each: Release | undefined) => each && catalog.sourceOf(each).other?.mirror !== undefined;
  const [shown] = isMirrored(release) ? catalog.versions(release.name) : [];
  return linkTo(request, catalog, path, release, isMirrored(shown) ? undefined : shown);
}

/** Returns the packages that dependencies link to. A mirrored package can depend only on mirrored ones. */
export function knownPackages(request: PageRequest, catalog: Catalog, dependent?: Release): KnownPackages {
  const isMirrored = dependent && catalog.sourceOf(dependent).other?.mirror;
  const sources = catalog.sources.filter(({ other }) => !isMirrored || other?.mirror);
  return (name, fits) => {
    const versions = catalog.versions(name, { sources });
    const match = versions.find(({ version }) => fits(version));
    return {
      link: versions[0] && packageLink(request, catalog, versions[0]),
      versionLink: match && versionLink(request, catalog, match),
    };
  };
}
