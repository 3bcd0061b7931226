import { ifValid } from "../../build2/error.js";
import { parseLocation, resolveLocation, withoutCredentials } from "../../build2/location.js";
import type { RepositoryLink } from "../../build2/repositories-manifest.js";
import type { Config } from "../../config/config.js";
import { repositoryUrls } from "../../repository/location.js";
import type { Release } from "../../repository/release.js";
import type { Repository } from "../../repository/repository.js";
import { reuseWarning } from "../../repository/reuse.js";
import type { Submission } from "../../repository/submission.js";
import { missingDependencies, missingTests, ownSupply, type Supply } from "../../repository/supply.js";
import type { SourceLink } from "../../sources/source.js";
import type { Prerequisites } from "./prerequisites.js";

interface PublishParts {
  readonly config: Config;
  readonly repository: Repository;
  readonly prerequisites: Prerequisites;
}

/** A relative location that leads out of this repository starts at its URL, and so needs `host`. */
function resolved(config: Config, link: RepositoryLink): SourceLink | undefined {
  const [base] = repositoryUrls(config, [""]);
  const location =
    ifValid(() => parseLocation(link.location, link.type)) ??
    ifValid(() => resolveLocation(link.location, parseLocation(base ?? ""), link.type));
  return location && { ...link, location };
}

/** The lines about what `findMissing` finds neither here nor in the `others`, which are only asked if need be. */
async function missingNotes(
  { config, prerequisites }: PublishParts,
  { supply: own, others }: ReturnType<typeof ownSupply>,
  what: string,
  findMissing: (supplies: readonly Supply[]) => string[],
): Promise<string[]> {
  const missingWith = (more: readonly Supply[]): string[] => findMissing([own, ...more]);
  if (missingWith([]).length === 0) return [];

  const supplies: Supply[] = [];
  const notes: string[] = [];
  if (others.length > 0) {
    const links = others.flatMap((link) => resolved(config, link) ?? []);
    if (missingWith(links.flatMap((link) => prerequisites.remembered(link) ?? [])).length === 0) return [];
    const answers = links.map(async (link) => [link, await prerequisites.ask(link)] as const);
    for (const [{ location }, answer] of await Promise.all(answers)) {
      if (typeof answer !== "string") supplies.push(answer);
      else notes.push(`  info: unable to read ${withoutCredentials(location).text}: ${answer}`);
    }
  }
  const missing = missingWith(supplies);
  return missing.length > 0 ? [...notes, `  warning: missing ${what}: ${missing.join(", ")}`] : [];
}

/** The lines that end the message about a published package: what its clients and builds may stumble over. */
export async function publishNotes(
  parts: PublishParts,
  release: Release,
  { manifest, warnings }: Submission,
): Promise<string[]> {
  const snapshot = await parts.repository.current();
  const supplyOf = (withPrerequisites: boolean) => ownSupply(snapshot, release.section, { withPrerequisites });
  const missing = await Promise.all([
    missingNotes(parts, supplyOf(true), "dependencies", (supplies) => missingDependencies(manifest, supplies)),
    // Test packages have to be in the package's own repository or its complements.
    missingNotes(parts, supplyOf(false), "test packages", (supplies) => missingTests(manifest, supplies)),
  ]);
  const others = [reuseWarning(snapshot, release) ?? [], warnings].flat().map((line) => `  warning: ${line}`);
  return [...new Set(missing.flat()), ...others];
}
