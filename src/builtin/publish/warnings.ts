import { once } from "node:events";
import { ifValid } from "../../build2/error.js";
import { parseLocation, resolveLocation, withoutCredentials } from "../../build2/location.js";
import type { RepositoryLink } from "../../build2/repositories-manifest.js";
import type { Config } from "../../config/config.js";
import { localVersions, missingDependencies, missingTests, type VersionLookup } from "../../repository/dependencies.js";
import { repositoryUrls } from "../../repository/location.js";
import type { Release } from "../../repository/release.js";
import type { Repository } from "../../repository/repository.js";
import { reuseWarning } from "../../repository/reuse.js";
import type { Submission } from "../../repository/submission.js";
import type { SourceLink } from "../../sources/source.js";
import { mirroredVersions, readMirrors, sameNameWarnings } from "./mirrored.js";
import type { Prerequisites } from "./prerequisites.js";

interface PublishParts {
  readonly config: Config;
  readonly repository: Repository;
  readonly prerequisites: Prerequisites;
  /** Ends the wait for other repositories. The package is published by then, so that is no failure. */
  readonly signal?: AbortSignal;
}

/** Resolves a link to another repository. A relative link needs the `host` option, and is `undefined` without it. */
function resolved(config: Config, link: RepositoryLink): SourceLink | undefined {
  const [base] = repositoryUrls(config, [""]);
  const location =
    ifValid(() => parseLocation(link.location, link.type)) ??
    ifValid(() => resolveLocation(link.location, parseLocation(base ?? ""), link.type));
  return location && { ...link, location };
}

/** Returns warnings about the packages that `findMissing` reports. Other repositories are fetched only if needed. */
async function missingPackageWarnings(
  { config, prerequisites, signal }: PublishParts,
  { lookup: own, others }: ReturnType<typeof localVersions>,
  what: string,
  findMissing: (lookups: readonly VersionLookup[]) => string[],
): Promise<string[]> {
  const missingWith = (more: readonly VersionLookup[]): string[] => findMissing([own, ...more]);
  if (missingWith([]).length === 0) return [];

  const lookups: VersionLookup[] = [];
  const lines: string[] = [];
  if (others.length > 0) {
    const links = others.flatMap((link) => resolved(config, link) ?? []);
    if (missingWith(links.flatMap((link) => prerequisites.cached(link) ?? [])).length === 0) return [];
    const aborted = signal && (signal.aborted ? Promise.resolve() : once(signal, "abort"));
    const givenUp = aborted ? [aborted.then(() => "there was no time to wait for it")] : [];
    const results = links.map(
      async (link) => [link, await Promise.race([prerequisites.fetch(link), ...givenUp])] as const,
    );
    for (const [{ location }, result] of await Promise.all(results)) {
      if (typeof result !== "string") lookups.push(result);
      else lines.push(`  info: unable to read ${withoutCredentials(location).text}: ${result}`);
    }
  }
  const missing = missingWith(lookups);
  return missing.length > 0 ? [...lines, `  warning: missing ${what}: ${missing.join(", ")}`] : [];
}

/** Returns the warnings that end the reply to a publish, such as those about missing dependencies. */
export async function publishWarnings(
  parts: PublishParts,
  release: Release,
  { manifest, warnings }: Submission,
): Promise<string[]> {
  const snapshot = await parts.repository.current();
  const mirrors = await readMirrors(await parts.prerequisites.mirrors());
  function localVersionsOf(withPrerequisites: boolean): ReturnType<typeof localVersions> {
    const { lookup, others } = localVersions(snapshot, release.section, { withPrerequisites });
    const lookups = [lookup, ...others.flatMap((link) => mirroredVersions(mirrors, link) ?? [])];
    return {
      lookup: (name) => lookups.flatMap((each) => each(name)),
      others: others.filter((link) => !mirroredVersions(mirrors, link)),
    };
  }
  const missing = await Promise.all([
    missingPackageWarnings(parts, localVersionsOf(true), "dependencies", (lookups) =>
      missingDependencies(manifest, lookups),
    ),
    // Test packages have to be in the package's own repository or its complements.
    missingPackageWarnings(parts, localVersionsOf(false), "test packages", (lookups) =>
      missingTests(manifest, lookups),
    ),
  ]);
  const others = [reuseWarning(snapshot, release) ?? [], sameNameWarnings(mirrors, release), warnings]
    .flat()
    .map((line) => `  warning: ${line}`);
  return [...new Set(missing.flat()), ...others];
}
