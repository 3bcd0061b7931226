import { rm } from "node:fs/promises";
import pLimit from "p-limit";
import { type PackageReference, refersTo } from "../../build2/package-reference.js";
import { compareVersions } from "../../build2/version.js";
import { unlessMissing } from "../../fsops/system-error.js";
import { UserError } from "../../platform/errors/user-error.js";
import { digestOf } from "../package-archive.js";
import { labelOf, type Release } from "../release.js";
import { named } from "../snapshot.js";
import { closureOf, newestMatches } from "./closure.js";
import { listing } from "./contents.js";
import type { ContentsChange, Mirror } from "./mirror.js";

const AT_ONCE = 4;

/** The releases to fetch, each with its mirror. */
export interface Selection {
  readonly releases: readonly { readonly mirror: Mirror; readonly release: Release }[];
  readonly warnings: readonly string[];
}

type PickRoots = (listings: readonly (readonly Release[])[]) => readonly Release[];

/** Selects releases with their dependencies, which may be in any mirror or in the site's own repository. */
async function select(mirrors: readonly Mirror[], pickRoots: PickRoots): Promise<Selection> {
  const listings = await Promise.all(mirrors.map(async ({ reader }) => listing(await reader.contents())));
  const own = (await mirrors[0]?.context.repository?.current())?.releases ?? [];
  const { releases, warnings } = await closureOf(pickRoots([...listings, own]), [...listings, own]);
  const selected = mirrors.flatMap((mirror, index) =>
    (listings[index] ?? []).filter((release) => releases.has(release)).map((release) => ({ mirror, release })),
  );
  return { releases: selected, warnings };
}

/** Selects the named packages with their dependencies. A name without a version stands for the newest. */
export function selectPackages(mirrors: readonly Mirror[], references: readonly PackageReference[]) {
  return select(mirrors, (listings) =>
    references.flatMap((reference) => {
      const found = newestMatches(listings, reference.name, (release) => refersTo(reference, release));
      if (found.length === 0) throw new UserError(`neither a mirror nor the repository has ${reference.text}`);
      return found;
    }),
  );
}

/** Selects every release, or only those whose archives are kept. */
export async function selectEvery(mirrors: readonly Mirror[], which: "listed" | "kept"): Promise<Selection> {
  const selected = mirrors.map(async (mirror) => {
    const kept = which === "kept" ? await mirror.store.kept() : undefined;
    return listing(await mirror.reader.contents())
      .filter(({ sha256sum }) => kept?.has(sha256sum) ?? true)
      .map((release) => ({ mirror, release }));
  });
  return { releases: (await Promise.all(selected)).flat(), warnings: [] };
}

/**
 * Selects the versions that a refresh has brought of packages that are in use. bpkg will choose them from now on, so a
 * build that worked yesterday would need the origin if they were fetched only on first use.
 */
export async function selectUpdates(mirrors: readonly Mirror[], mirror: Mirror, { before, after }: ContentsChange) {
  const kept = await mirror.store.kept();
  const used = before.offered.concat(before.held).filter(({ sha256sum }) => kept.has(sha256sum));
  const updates = used.flatMap(({ key, version }) => {
    const known = new Set(named(before.offered, key).map(({ sha256sum }) => sha256sum));
    return named(after.offered, key).filter(
      (release) => !known.has(release.sha256sum) && compareVersions(release.version, version) > 0,
    );
  });
  return updates.length === 0 ? { releases: [], warnings: [] } : select(mirrors, () => updates);
}

/** Makes sure that each selected archive is kept and sound. A failure does not stop the others, unless the disk is full. */
export async function fetchSelection({ releases }: Selection, onFetched: (release: Release) => void) {
  const failures: string[] = [];
  const limit = pLimit(AT_ONCE);
  let fault: unknown;
  async function fetchOne({ mirror, release }: Selection["releases"][number]): Promise<void> {
    if (fault) return;
    const file = mirror.store.archiveOf(release.sha256sum);
    try {
      const digest = await unlessMissing(digestOf(file));
      if (digest?.sha256sum === release.sha256sum) return;
      if (digest) await rm(file, { force: true });
      await mirror.archives.keep(release);
      onFetched(release);
    } catch (error) {
      if (error instanceof UserError && !mirror.signal.aborted) failures.push(`${labelOf(release)}: ${error.message}`);
      else fault = error;
    }
  }
  await Promise.all(releases.map((each) => limit(fetchOne, each)));
  if (fault) throw fault;
  return failures;
}
