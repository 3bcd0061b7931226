import { nameKey } from "../../build2/name.js";
import type { PackageManifest } from "../../build2/package/model.js";
import { yieldIfDue } from "../../platform/process/yielding.js";
import { catalogOf } from "../packages/data.js";
import { type DescribedManifest, describeManifest, type KnownPackages } from "../packages/manifest.js";
import { knownPackages } from "../packages/repositories.js";
import type { PageRequest } from "../page-request.js";
import { buildsOf } from "./data.js";

/**
 * Describes the packages in some rows of a CI request's matrix. A dependency links to the published package of its
 * name, unless it is one of these packages.
 */
export async function packagesOf(
  request: PageRequest,
  rows: readonly { readonly name: string; readonly version: string }[],
): Promise<DescribedManifest[]> {
  const { links } = request;
  if (!links.tenant) return [];
  const { queries } = await buildsOf(request);
  const manifests: PackageManifest[] = [];
  for (const { name, version } of new Map(rows.map((row) => [`${row.name}/${row.version}`, row])).values()) {
    const manifest = await queries.manifest({ tenant: links.tenant, name, version });
    if (manifest) manifests.push(manifest);
    await yieldIfDue();
  }
  const catalog = await catalogOf(request);
  const own = new Set(manifests.map(({ name }) => nameKey(name)));
  const listed = catalog && knownPackages(request, catalog);
  const known: KnownPackages = (name, fits) => (listed && !own.has(nameKey(name)) ? listed(name, fits) : {});
  return manifests.map((manifest) => describeManifest(manifest, known));
}
