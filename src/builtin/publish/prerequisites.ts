import { setTimeout as sleep } from "node:timers/promises";
import { nameKey } from "../../build2/name.js";
import type { Version } from "../../build2/version.js";
import { messageOf } from "../../platform/errors/message.js";
import type { VersionLookup } from "../../repository/dependencies.js";
import type { Mirror } from "../../repository/mirror/mirror.js";
import { openMirrors } from "../../repository/mirror/open.js";
import { onFirstUse } from "../../site/on-first-use.js";
import type { Site } from "../../site/site.js";
import { allowListFor } from "../../sources/named-repository.js";
import { RepositoryFetcher } from "../../sources/repository-fetcher.js";
import type { SourceLink } from "../../sources/source.js";

/** A reply waits at most this long for a prerequisite. The fetch then continues, so that later replies can use it. */
export const MAX_WAIT_MILLISECONDS = 5000;
/** A prerequisite's list of packages is cached for this long. */
const CACHE_MILLISECONDS = 60 * 60 * 1000;
/** A prerequisite that could not be read is not tried again for this long. */
const RETRY_AFTER_MILLISECONDS = 30_000;
const LIMITS = { maxBytes: 256 * 1024 * 1024, timeoutSeconds: 120 };
const MAX_COMPLEMENTS = 20;

/** Fetches the versions of all packages in a repository and its complements. */
async function fetchVersions(first: SourceLink, signal: AbortSignal): Promise<VersionLookup> {
  await using fetcher = new RepositoryFetcher({
    ...LIMITS,
    allowList: allowListFor(first.location),
    signal,
    ignoreUnknown: true,
  });
  const versions = new Map<string, Version[]>();
  const links = new Map([[first.location.canonicalName, first]]);
  for (const { location, trust } of links.values()) {
    if (links.size > MAX_COMPLEMENTS) throw new Error(`it has more than ${MAX_COMPLEMENTS} complements`);
    const repository = await fetcher.open(location, { trust: trust === undefined ? undefined : [trust] });
    for (const { manifest } of repository.packages) {
      versions.set(nameKey(manifest.name), [...(versions.get(nameKey(manifest.name)) ?? []), manifest.version]);
    }
    for (const link of repository.links) {
      const name = link.location.canonicalName;
      if (link.role === "complement" && !links.has(name)) links.set(name, link);
    }
  }
  return (name) => versions.get(nameKey(name)) ?? [];
}

/** The versions in a repository, or a message that says why it could not be read. */
type LookupOrFailure = VersionLookup | string;

/** Fetches and caches the package lists of the other repositories that this one depends on. */
export class Prerequisites {
  private readonly known = new Map<string, { lookup: VersionLookup; until: number }>();
  private readonly attempts = new Map<string, { result: Promise<LookupOrFailure>; until: number }>();
  private readonly stop = new AbortController();
  private readonly running = new Set<Promise<LookupOrFailure>>();

  constructor(readonly mirrors: () => Promise<readonly Mirror[]>) {}

  cached({ location }: SourceLink): VersionLookup | undefined {
    const known = this.known.get(location.text);
    return known && known.until > Date.now() ? known.lookup : undefined;
  }

  /** Fetches a repository's versions, bypassing the cache. A fetch in progress or a recent failure is reused. */
  fetch(link: SourceLink): Promise<LookupOrFailure> {
    const key = link.location.text;
    const last = this.attempts.get(key);
    if (last && last.until > Date.now()) return last.result;

    const fetching: Promise<LookupOrFailure> = fetchVersions(link, this.stop.signal).then(
      (lookup) => {
        this.known.set(key, { lookup, until: Date.now() + CACHE_MILLISECONDS });
        this.attempts.delete(key);
        return lookup;
      },
      (error) => {
        this.attempts.set(key, { result: fetching, until: Date.now() + RETRY_AFTER_MILLISECONDS });
        return messageOf(error);
      },
    );
    this.running.add(fetching);
    void fetching.then(() => this.running.delete(fetching));
    const result = Promise.race([fetching, sleep(MAX_WAIT_MILLISECONDS, "it is slow to answer", { ref: false })]);
    this.attempts.set(key, { result, until: Number.POSITIVE_INFINITY });
    return result;
  }

  async close(): Promise<void> {
    this.stop.abort(new Error("the server is stopping"));
    await Promise.all(this.running);
  }
}

/** A server passes the mirrors that it has open already. */
export function openPrerequisites(
  site: Site,
  mirrors: Prerequisites["mirrors"] = onFirstUse(() => openMirrors(site, undefined)),
): Prerequisites {
  const prerequisites = new Prerequisites(mirrors);
  site.onClose(() => prerequisites.close());
  return prerequisites;
}
