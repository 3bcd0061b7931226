import { posix } from "node:path";
import { Refusal } from "../../platform/errors/refusal.js";
import type { OtherRepository } from "../../repository/other.js";
import { archivePath, type Release } from "../../repository/release.js";
import type { PageRequest } from "../page-request.js";
import { binariesOf } from "./binaries.js";
import { catalogOf, publishedTime, releaseData } from "./data.js";
import { chosenSources, encodePath, versionLink } from "./repositories.js";
import { describeReviews } from "./reviews.js";

/** A package of a git repository has no archive. One of a loadtab's repositories is not served by this site. */
function describeArchive({ links }: PageRequest, release: Release, other: OtherRepository | undefined) {
  const { location, size, sha256sum } = release;
  if (!location) return undefined;
  const path = archivePath(release);
  const link =
    other && !other.mirror
      ? other.origin.replace(/(?=\?)|$/, () => `/${encodePath(path)}`).replace(/^pkg\+/, "")
      : links.path(...`${other?.mirror?.path ?? "1"}/${path}`.split("/"));
  return { name: posix.basename(location), link, size: size || undefined, sha256sum };
}

export async function versionData(request: PageRequest) {
  const catalog = await catalogOf(request);
  const [name, version] = [request.segment("name"), request.segment("version")];
  const release = catalog?.find(name, version, chosenSources(request, catalog));
  if (!catalog || !release) throw new Refusal(404, `package ${name}/${version} not found`);
  const { other } = catalog.sourceOf(release);
  // A mirrored package may be unrelated to one of the site's that has its name, so neither is the other's newest.
  const sources = catalog.sources.filter((source) => !source.other?.mirror === !other?.mirror);
  const [newest] = catalog.versions(name, { sources });
  const data = await releaseData(request, catalog, release);
  const reviews = describeReviews(request, await request.parts.reviews?.(), release);
  return {
    ...data,
    section: release.section,
    published: publishedTime(release),
    newestVersion: newest?.version.text,
    newestLink: newest && versionLink(request, catalog, newest),
    archive: describeArchive(request, release, other),
    binaries: other?.mirror ? [] : await binariesOf(request, data),
    reviews: reviews && { ...reviews.summary, items: reviews.items },
  };
}
