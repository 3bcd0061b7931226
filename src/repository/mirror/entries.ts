import { parsePackageName } from "../../build2/name.js";
import { readPackageManifest } from "../../build2/package/parse.js";
import { sizeProblem } from "../../build2/package/size.js";
import { MAX_SKIPPED_VALUES } from "../../build2/packages-manifest.js";
import { readSha256sum, relativePath, Values } from "../../build2/values.js";
import { parseVersion } from "../../build2/version.js";
import { forEachManifest } from "../../manifest/long-list.js";
import { type Manifest, ManifestError, type PositionedManifest } from "../../manifest/manifest.js";
import { parseManifest, unpositioned } from "../../manifest/parse.js";
import { serializePairs } from "../../manifest/serialize.js";
import { detached } from "../../platform/process/detached.js";
import { forEachYielding } from "../../platform/process/yielding.js";
import { pairsOf, type Release, releaseOf } from "../release.js";

export interface ParsedIndex {
  /** The checksum of the `repositories.manifest` that the index was made for. */
  readonly repositories: string;
  readonly releases: readonly Release[];
}

/** Reads only the values that the mirror needs, so that it passes on what a later bpkg may add to the format. */
function readEntry(section: string, manifest: PositionedManifest): Release {
  const values = new Values(manifest);
  const pairs: Manifest = manifest.pairs.map(({ name, value }) => [name, value]);
  const entry = Buffer.from(`:\n${serializePairs(pairs)}`);
  const required = <T>(name: string, read: (value: string, pair: PositionedManifest["pairs"][number]) => T): T =>
    values.one(name, (value, pair) => read(detached(value), pair)) ?? values.missing(name);
  const metadata = {
    section,
    name: required("name", parsePackageName),
    version: required("version", (text) => parseVersion(text)),
    location: required("location", relativePath),
    sha256sum: required("sha256sum", readSha256sum),
  };
  return releaseOf({ ...metadata, size: 0, published: 0, publisher: undefined, replaced: [] }, entry);
}

/** Makes a release from the text of its `entry`. */
export const releaseFromEntry = (section: string, entry: string): Release =>
  readEntry(section, unpositioned(parseManifest(`: 1${entry.slice(":".length)}`)));

/** Parses a section's `packages.manifest`. A release that has not changed stays the object that it is in `known`. */
export async function parseIndex(section: string, content: Buffer, known: readonly Release[]): Promise<ParsedIndex> {
  const byChecksum = new Map<string, Release>();
  await forEachYielding(known, (release) => byChecksum.set(release.sha256sum, release));
  let repositories: string | undefined;
  const releases: Release[] = [];
  await forEachManifest(content, MAX_SKIPPED_VALUES, (manifest) => {
    if (repositories === undefined) {
      const header = new Values(manifest);
      repositories = header.one("sha256sum", readSha256sum) ?? header.missing("sha256sum");
      return;
    }
    const release = readEntry(section, manifest);
    const old = byChecksum.get(release.sha256sum);
    releases.push(old?.entry.equals(release.entry) ? old : release);
  });
  if (repositories === undefined) throw new ManifestError("start of manifest expected", { line: 1, column: 1 });
  return { repositories, releases };
}

const readability = new WeakMap<Release, boolean>();

/** Whether `manifestOf` can read the release. One that it cannot is still served, but is otherwise left out. */
export function isReadable(release: Release): boolean {
  let answer = readability.get(release);
  if (answer === undefined) {
    try {
      const pairs = pairsOf(release);
      answer = !sizeProblem(pairs) && Boolean(readPackageManifest(pairs, { form: "index" }));
    } catch (error) {
      if (!(error instanceof ManifestError)) throw error;
      answer = false;
    }
    readability.set(release, answer);
  }
  return answer;
}
