import type { RepositoryType } from "../../build2/location.js";
import { readPackageManifest } from "../../build2/package/parse.js";
import { sizeProblem } from "../../build2/package/size.js";
import { MAX_SKIPPED_VALUES } from "../../build2/packages-manifest.js";
import { parseVersion } from "../../build2/version.js";
import { forEachManifest } from "../../manifest/long-list.js";
import { type Manifest, ManifestError, type PositionedManifest, valueOf } from "../../manifest/manifest.js";
import { serializePairs } from "../../manifest/serialize.js";
import { detached } from "../../platform/process/detached.js";
import { forEachYielding } from "../../platform/process/yielding.js";
import { compareReleases, labelOf, type Release, type ReleaseMetadata, releaseOf } from "../release.js";

/** Looks up what an index does not say about the archive at `location`. */
export type ArchiveFacts = (location: string) => Pick<ReleaseMetadata, "size" | "published">;

/** Removes the values that `bpkg rep-info` prints for a git repository, and that an index cannot have. */
function asIndexEntry(manifest: PositionedManifest): PositionedManifest {
  const fileValues = manifest.pairs.filter(({ name }) => /^(description|package-description|changes)-file$/.test(name));
  const dropped = new Set(["fragment", "build-file"]);
  for (const { name } of fileValues) {
    for (const suffix of ["", "-file", "-type"]) dropped.add(name.replace(/-file$/, suffix));
  }
  return { ...manifest, pairs: manifest.pairs.filter(({ name }) => !dropped.has(name)) };
}

function readRelease(manifest: PositionedManifest, entry: Buffer, isPkg: boolean, factsOf: ArchiveFacts): Release {
  const { name, version, location = "", sha256sum = "" } = readPackageManifest(manifest, { form: "index" });
  if (isPkg && !(location && sha256sum))
    throw new ManifestError(`${name} needs location and sha256sum`, manifest.start);
  const archive = { location: isPkg ? detached(location) : "", sha256sum: detached(sha256sum) };
  const own = { name: detached(name), version: parseVersion(detached(version.text)), ...archive };
  return releaseOf({ ...own, ...factsOf(own.location), section: "", publisher: undefined, replaced: [] }, entry);
}

/**
 * Reads a cached `packages.manifest` into sorted releases, and reuses the unchanged ones from `known`. A git
 * repository's packages have no archive, so their `location` is empty. It throws only `ManifestError`.
 */
export async function readReleases(
  content: Buffer,
  type: RepositoryType,
  known: readonly Release[],
  factsOf: ArchiveFacts,
): Promise<Release[]> {
  if (content.length === 0) throw new ManifestError("the file is empty");
  const byLabel = new Map<string, Release>();
  await forEachYielding(known, (release) => byLabel.set(labelOf(release), release));

  const isPkg = type === "pkg";
  let isHeader = isPkg;
  const releases: Release[] = [];
  await forEachManifest(content, MAX_SKIPPED_VALUES, (written) => {
    if (isHeader) {
      isHeader = false;
      if (written.pairs.some(({ name }) => name === "sha256sum") && written.pairs.every(({ name }) => name !== "name"))
        return;
      throw new ManifestError("the index of a pkg repository starts with a sha256sum of its own", written.start);
    }
    // One package that is too large must not make the repository's others unusable.
    if (sizeProblem(written)) return;
    const manifest = isPkg ? written : asIndexEntry(written);
    const pairs: Manifest = manifest.pairs.map(({ name, value }) => [name, value]);
    const entry = Buffer.from(`:\n${serializePairs(pairs, { longLines: true })}`);
    const old = byLabel.get(`${valueOf(pairs, "name")}/${valueOf(pairs, "version")}`);
    releases.push(old?.entry.equals(entry) ? old : readRelease(manifest, entry, isPkg, factsOf));
  });

  // A git repository lists a version once for each commit that has it.
  return releases.sort(compareReleases).filter((release, index) => {
    const before = releases[index - 1];
    return !before || compareReleases(before, release) !== 0;
  });
}
