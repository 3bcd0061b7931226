import type { PackageManifest } from "../bpkg/package/model.js";
import type { Repository } from "../repository/repository.js";
import { missingDependencies, ownSupply } from "../repository/supply.js";
import type { Site } from "../site/site.js";

/** The lines that end the message about a published package whose dependencies cannot all be had. */
export async function dependencyNotes(
  _: Site,
  repository: Repository,
  section: string,
  manifest: PackageManifest,
): Promise<string[]> {
  const { supply, others } = ownSupply(await repository.current(), section);
  const missing = missingDependencies(manifest, [supply]);
  if (missing.length === 0) return [];
  const unread = others.length > 0 ? ["  info: prerequisite repositories were not consulted"] : [];
  return [...unread, `  warning: missing dependencies: ${missing.join(", ")}`];
}
