import { describeCertificate } from "../build2/certificate.js";
import { ifValid } from "../build2/error.js";
import { parseLocation } from "../build2/location.js";
import type { Builds } from "../builds/builds.js";
import { type PackageSpec, specOf } from "../builds/package-spec.js";
import type { PublishedPackage } from "../builds/planning/planner.js";
import type { SectionLocator } from "../handlers/build-task.js";
import { messageOf } from "../platform/errors/message.js";
import type { Log } from "../platform/log/log.js";
import { followReleases } from "../repository/follow.js";
import { repositoryUrl } from "../repository/location.js";
import { labelOf, manifestOf, type Release } from "../repository/release.js";
import type { Repository } from "../repository/repository.js";
import { releasesNamed } from "../repository/snapshot.js";
import type { Site } from "../site/site.js";

function asPublished(release: Release, log: Log): PublishedPackage {
  function spec(): PackageSpec | undefined {
    try {
      return specOf(manifestOf(release));
    } catch (error) {
      log.error(`${labelOf(release)} will not be built: ${messageOf(error)}`);
      return undefined;
    }
  }
  const { name, version, section, sha256sum } = release;
  return { name, version: version.text, section, checksum: sha256sum, spec };
}

/** Sections are located anew for each task, because the host and the certificate may change while a job is queued. */
function locatorOf(repository: Repository): SectionLocator {
  let known: { pem: string; fingerprint: string } | undefined;
  return async (site) => {
    const { certificate } = await repository.current();
    if (certificate !== known?.pem) known = certificate === undefined ? undefined : describeCertificate(certificate);
    const fingerprint = known?.fingerprint;
    return (section) => {
      const url = repositoryUrl(site, section);
      return { url, type: "pkg", name: ifValid(() => parseLocation(url, "pkg").canonicalName) ?? url, fingerprint };
    };
  };
}

/**
 * Keeps the build queue in step with the repository. It compares the two at the start and follows changes from then
 * on, so neither a crash nor a command in another process can leave a package out.
 */
export function buildPublished(site: Site, repository: Repository, builds: Builds): SectionLocator {
  const published = (releases: readonly Release[]): PublishedPackage[] =>
    releases.map((release) => asPublished(release, site.log));

  const stopping = new AbortController();
  const stop = followReleases(repository, site.log, async ({ added, removed, complete }) => {
    // A version in several sections is built from only one. If that copy was removed, another must be queued.
    const now = await repository.current();
    const remaining = [...new Set(removed.map(({ key }) => key))].flatMap((name) => releasesNamed(now, name));
    const changes = { added: published([...added, ...remaining]), removed: published(removed), complete };
    await builds.planner.syncPublished(changes, stopping.signal);
  });
  site.onClose(() => {
    stopping.abort();
    return stop();
  });
  return locatorOf(repository);
}
