import { ifValid } from "../bpkg/error.js";
import { parseLocation, resolveLocation, withoutCredentials } from "../bpkg/location.js";
import type { PackageManifest } from "../bpkg/package/model.js";
import type { RepositoryLink } from "../bpkg/repositories-manifest.js";
import type { Config } from "../config/config.js";
import { repositoryUrls } from "../repository/location.js";
import type { Repository } from "../repository/repository.js";
import { missingDependencies, ownSupply, type Supply } from "../repository/supply.js";
import type { Site } from "../site/site.js";
import type { SourceLink } from "../sources/source.js";

/** A relative location that leads out of this repository starts at its URL, and so needs `host`. */
function resolved(config: Config, link: RepositoryLink): SourceLink | undefined {
  const [base] = repositoryUrls(config, [""]);
  const location =
    ifValid(() => parseLocation(link.location, link.type)) ??
    ifValid(() => resolveLocation(link.location, parseLocation(base ?? ""), link.type));
  return location && { ...link, location };
}

/** The lines that end the message about a published package whose dependencies cannot all be had. */
export async function dependencyNotes(
  site: Site,
  repository: Repository,
  section: string,
  manifest: PackageManifest,
): Promise<string[]> {
  const { supply: own, others } = ownSupply(await repository.current(), section);
  const missingWith = (more: readonly Supply[]): string[] => missingDependencies(manifest, [own, ...more]);
  if (missingWith([]).length === 0) return [];

  const supplies: Supply[] = [];
  const notes: string[] = [];
  if (others.length > 0) {
    const prerequisites = site.shared((await import("./publish-prerequisites.js")).openPrerequisites);
    const links = others.flatMap((link) => resolved(site.config, link) ?? []);
    if (missingWith(links.flatMap((link) => prerequisites.remembered(link) ?? [])).length === 0) return [];
    const answers = links.map(async (link) => [link, await prerequisites.ask(link)] as const);
    for (const [{ location }, answer] of await Promise.all(answers)) {
      if (typeof answer !== "string") supplies.push(answer);
      else notes.push(`  info: unable to read ${withoutCredentials(location).text}: ${answer}`);
    }
  }
  const missing = missingWith(supplies);
  return missing.length > 0 ? [...notes, `  warning: missing dependencies: ${missing.join(", ")}`] : [];
}
