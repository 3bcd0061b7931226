import { posix } from "node:path";
import { ManifestError } from "../manifest/manifest.js";
import { parsePositionedManifestList, positionedManifests } from "../manifest/parse.js";
import { forEachYielding } from "../platform/process/yielding.js";
import { InvalidValue, quote } from "./error.js";
import type { PackageManifest } from "./package/model.js";
import { readPackageManifest } from "./package/parse.js";
import { sizeProblem } from "./package/size.js";
import { readSha256sum, relativePath, Values } from "./values.js";

/** An entry with more values takes too long even to skip. */
export const MAX_SKIPPED_VALUES = 100_000;

export interface IndexedPackage extends PackageManifest {
  /** The archive's path from the repository's root. */
  readonly location: string;
}

interface PackageIndex {
  /** The checksum of the `repositories.manifest` that belongs to this index. */
  readonly sha256sum: string;
  readonly packages: readonly IndexedPackage[];
}

/** Parses a pkg repository's `packages.manifest`, letting other work run meanwhile. It throws only `ManifestError`. */
export async function parsePackageIndex(input: string | Uint8Array): Promise<PackageIndex> {
  const entries = positionedManifests(input, MAX_SKIPPED_VALUES);
  const header = entries.next();
  if (header.done) throw new ManifestError("start of manifest expected", { line: 1, column: 1 });
  const values = new Values(header.value);
  const sha256sum = values.one("sha256sum", readSha256sum) ?? values.missing("sha256sum");
  const packages: IndexedPackage[] = [];
  await forEachYielding(entries, (entry) => {
    // One package that is too large must not make the repository's others unusable.
    if (sizeProblem(entry)) return;
    const manifest = readPackageManifest(entry, { form: "index" });
    const { location } = manifest;
    if (!location) throw new ManifestError(`${manifest.name} has no location`, entry.start);
    packages.push({ ...manifest, location });
  });
  return { sha256sum, packages };
}

/** Parses a git or dir repository's `packages.manifest` into its packages' directories; the root is `.`. */
export function parsePackageDirectories(input: string | Uint8Array): string[] {
  const directories = new Set<string>();
  for (const manifest of parsePositionedManifestList(input)) {
    const values = new Values(manifest);
    const directory = values.one("location", (value, pair) => {
      const normalized = posix.normalize(`${relativePath(value, pair)}/`).slice(0, -1);
      if (/^\.\.(\/|$)/.test(normalized)) throw new InvalidValue(`${quote(value)} is outside the repository`);
      if (directories.has(normalized)) throw new InvalidValue(`${quote(value)} is listed twice`);
      return normalized;
    });
    directories.add(directory ?? values.missing("package location"));
  }
  return [...directories];
}
