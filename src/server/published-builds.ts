import { describeCertificate } from "../build2/certificate.js";
import { ifValid } from "../build2/error.js";
import { parseLocation } from "../build2/location.js";
import type { Builds } from "../builds/builds.js";
import { type PackageSpec, specOf } from "../builds/package-spec.js";
import type { PublishedPackage, TaskRepository } from "../builds/planning/planner.js";
import type { SectionLocator } from "../handlers/build-task.js";
import { messageOf } from "../platform/errors/message.js";
import type { Log } from "../platform/log/log.js";
import { followReleases } from "../repository/follow.js";
import { buildableReleases } from "../repository/loadtab/buildable.js";
import type { LoadtabRepository } from "../repository/loadtab/loadtab.js";
import { repositoryUrl } from "../repository/location.js";
import { labelOf, manifestOf, type Release } from "../repository/release.js";
import { EMPTY, releasesNamed, type Snapshot } from "../repository/snapshot.js";
import type { ServerParts } from "./parts.js";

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
function locatorOf({ config, repository, pages }: ServerParts): SectionLocator {
  const fingerprints = new WeakMap<Snapshot, string>();
  function fingerprintOf(snapshot: Snapshot): string | undefined {
    if (snapshot.certificate !== undefined && !fingerprints.has(snapshot))
      fingerprints.set(snapshot, describeCertificate(snapshot.certificate).fingerprint);
    return fingerprints.get(snapshot);
  }
  function locateOther({ line, origin, snapshot }: LoadtabRepository): TaskRepository {
    const { type, text, canonicalName: name } = line.location;
    const url = config["build-credentials"] === "in-task" ? text : origin;
    return { url, type, name, fingerprint: fingerprintOf(snapshot) ?? (line.fingerprint || undefined) };
  }

  return async (site) => {
    const fingerprint = fingerprintOf((await repository?.current()) ?? EMPTY);
    const others = (await pages.loadtab?.())?.repositories ?? [];
    return (section) => {
      const other = others.find(({ line }) => line.location.canonicalName === section);
      if (other) return locateOther(other);
      const url = repositoryUrl(site, section);
      return { url, type: "pkg", name: ifValid(() => parseLocation(url, "pkg").canonicalName) ?? url, fingerprint };
    };
  };
}

/**
 * Keeps the build queue in step with the repository and the loadtab. It compares them at the start and follows changes
 * from then on, so neither a crash nor a command in another process can leave a package out.
 */
export function buildPublished(parts: ServerParts, builds: Builds): SectionLocator | undefined {
  const { site, repository } = parts;
  const { loadtab } = parts.pages;
  if (!repository && !loadtab) return undefined;
  const published = (releases: readonly Release[]): PublishedPackage[] =>
    releases.map((release) => asPublished(release, site.log));

  const buildable = buildableReleases();
  let latest = { snapshot: EMPTY, isComplete: false };
  async function current(): Promise<Snapshot> {
    const [own = EMPTY, state] = [await repository?.current(), await loadtab?.()];
    latest = { snapshot: state ? await buildable(own, state) : own, isComplete: state?.isComplete ?? true };
    return latest.snapshot;
  }

  const stopping = new AbortController();
  let isCompared = false;
  const source = { current, onChange: (wake: () => void) => repository?.onChange(wake) ?? (() => undefined) };
  const stop = followReleases(source, site.log, async ({ added, removed }) => {
    // While a repository of the loadtab cannot be read, its packages would seem gone, and lose their build results.
    const complete = !isCompared && latest.isComplete;
    if (!isCompared && !complete) await builds.planner.createTenant({ id: "" }, []);
    // A version in several sections is built from only one. If that copy was removed, another must be queued.
    const now = latest.snapshot;
    const remaining = [...new Set(removed.map(({ key }) => key))].flatMap((name) => releasesNamed(now, name));
    const wanted = published(complete ? now.releases : [...added, ...remaining]);
    await builds.planner.syncPublished({ added: wanted, removed: published(removed), complete }, stopping.signal);
    isCompared ||= complete;
  });
  site.onClose(() => {
    stopping.abort();
    return stop();
  });
  return locatorOf(parts);
}
