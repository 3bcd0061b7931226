import { ifValid } from "../build2/error.js";
import { nameKey } from "../build2/name.js";
import type { PackageManifest, PackageText } from "../build2/package/model.js";
import { readPackageManifest } from "../build2/package/parse.js";
import { packageValues } from "../build2/package/serialize.js";
import type { BuildDatabase } from "./tables.js";

// A CI request's packages are in no repository of this site, so their manifests are kept for its pages.

const LONGEST_TEXT = 32 * 1024;
/** A page parses many manifests, so a longer one is not kept. It would need thousands of dependencies. */
const LONGEST_MANIFEST = 128 * 1024;

function shortened(source: PackageText | undefined): PackageText | undefined {
  if (!source || source.text.length <= LONGEST_TEXT) return source;
  return { ...source, text: `${source.text.slice(0, LONGEST_TEXT).replace(/[\ud800-\udbff]$/, "")}…` };
}

/** Leaves out what is large and not shown. */
function contentOf(manifest: PackageManifest): string {
  const values = packageValues({
    ...manifest,
    description: shortened(manifest.description),
    packageDescription: shortened(manifest.packageDescription),
    changes: [],
    buildfiles: { others: [], references: [] },
  });
  return JSON.stringify(values);
}

function selectPackage(database: BuildDatabase, tenant: string, name: string, version: string) {
  const packages = database.selectFrom("build_packages").select("id").where("tenant", "=", tenant);
  return packages.where("name_key", "=", nameKey(name)).where("version", "=", version);
}

/** Keeps the manifests of a tenant's packages. It is safe to repeat. */
export function storeManifests(
  database: BuildDatabase,
  tenant: string,
  manifests: readonly PackageManifest[],
): Promise<void> {
  return database.transaction().execute(async (transaction) => {
    for (const manifest of manifests) {
      const text = contentOf(manifest);
      const found = await selectPackage(transaction, tenant, manifest.name, manifest.version.text).executeTakeFirst();
      if (!found || text.length > LONGEST_MANIFEST) continue;
      const insert = transaction.insertInto("build_manifests").onConflict((conflict) => conflict.doNothing());
      await insert.values({ package_id: found.id, content: Buffer.from(text) }).execute();
    }
  });
}

/** Resolves to `undefined` if the package has no stored manifest, or one that this release does not accept. */
export async function loadManifest(
  database: BuildDatabase,
  tenant: string,
  { name, version }: { readonly name: string; readonly version: string },
): Promise<PackageManifest | undefined> {
  const manifests = database.selectFrom("build_manifests").select("content");
  const row = await manifests
    .where("package_id", "in", selectPackage(database, tenant, name, version))
    .executeTakeFirst();
  return row && ifValid(() => readPackageManifest(JSON.parse(row.content.toString()), { form: "index" }));
}
