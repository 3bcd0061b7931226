import { setTimeout as sleep } from "node:timers/promises";
import type { RepositoryLocation } from "../../build2/location.js";
import { nameKey } from "../../build2/name.js";
import type { Version } from "../../build2/version.js";
import { messageOf } from "../../platform/errors/message.js";
import { AllowList } from "../../platform/net/allow-list.js";
import type { Supply } from "../../repository/supply.js";
import type { Site } from "../../site/site.js";
import type { SourceLink } from "../../sources/source.js";
import { Sources } from "../../sources/sources.js";

/** A reply waits no longer than this from the start of a fetch, which goes on for the sake of later ones. */
const PATIENCE_MILLISECONDS = 5000;
/** How long a prerequisite is trusted to still have what it had. */
const MEMORY_MILLISECONDS = 60 * 60 * 1000;
/** How long one that could not be read is left alone. */
const PAUSE_MILLISECONDS = 30_000;
const LIMITS = { maxBytes: 256 * 1024 * 1024, timeoutSeconds: 120 };
const MOST_COMPLEMENTS = 20;

/** The operator named this host, so it may be a private one. Where it leads from there must be public. */
function allowListFor({ isLocal, scheme, host, port }: RepositoryLocation): AllowList {
  const authority = `${host.includes(":") ? `[${host}]` : host}${port ? `:${port}` : ""}`;
  return new AllowList([isLocal ? "file:///" : `${scheme}://${authority}`, "*"]);
}

/** What a repository and its complements have. */
async function fetchSupply(first: SourceLink, signal: AbortSignal): Promise<Supply> {
  await using sources = new Sources({
    ...LIMITS,
    allowList: allowListFor(first.location),
    signal,
    ignoreUnknown: true,
  });
  const versions = new Map<string, Version[]>();
  const links = new Map([[first.location.canonicalName, first]]);
  for (const { location, trust } of links.values()) {
    if (links.size > MOST_COMPLEMENTS) throw new Error(`it has more than ${MOST_COMPLEMENTS} complements`);
    const repository = await sources.open(location, { trust: trust === undefined ? undefined : [trust] });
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

/** A supply, or why there is none. */
type Answer = Supply | string;

/** Reads the repositories that ours relies on, and remembers what they have. */
export class Prerequisites {
  private readonly known = new Map<string, { supply: Supply; until: number }>();
  private readonly attempts = new Map<string, { answer: Promise<Answer>; until: number }>();
  private readonly stop = new AbortController();
  private readonly running = new Set<Promise<Answer>>();

  remembered({ location }: SourceLink): Supply | undefined {
    const known = this.known.get(location.text);
    return known && known.until > Date.now() ? known.supply : undefined;
  }

  /** Asks anew, or joins a fetch that is under way. */
  ask(link: SourceLink): Promise<Answer> {
    const key = link.location.text;
    const last = this.attempts.get(key);
    if (last && last.until > Date.now()) return last.answer;

    const fetching: Promise<Answer> = fetchSupply(link, this.stop.signal).then(
      (supply) => {
        this.known.set(key, { supply, until: Date.now() + MEMORY_MILLISECONDS });
        this.attempts.delete(key);
        return supply;
      },
      (error) => {
        this.attempts.set(key, { answer: fetching, until: Date.now() + PAUSE_MILLISECONDS });
        return messageOf(error);
      },
    );
    this.running.add(fetching);
    void fetching.then(() => this.running.delete(fetching));
    const answer = Promise.race([fetching, sleep(PATIENCE_MILLISECONDS, "it is slow to answer", { ref: false })]);
    this.attempts.set(key, { answer, until: Number.POSITIVE_INFINITY });
    return answer;
  }

  async close(): Promise<void> {
    this.stop.abort(new Error("the server is stopping"));
    await Promise.all(this.running);
  }
}

export function openPrerequisites(site: Site): Prerequisites {
  const prerequisites = new Prerequisites();
  site.onClose(() => prerequisites.close());
  return prerequisites;
}
