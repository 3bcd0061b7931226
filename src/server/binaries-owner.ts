import { nameKey } from "../build2/name.js";
import { buildDatabaseOf } from "../builds/open.js";
import { CI_TENANT, type PackageVersion } from "../repository/bindist/list.js";
import { openRepository } from "../repository/open.js";
import { storedNamed } from "../repository/snapshot.js";
import type { Site } from "../site/site.js";

/**
 * Returns a function that tells whether the CI request or published version to which binaries belong has been removed.
 * Another CI system can upload binaries for a tenant or version that this site never had, and those are not gone.
 */
export function goneCheckOf(site: Site): (owner: PackageVersion) => Promise<boolean> {
  const repository = openRepository(site);

  async function isTenantGone(tenant: string): Promise<boolean> {
    if (site.config["build-config"] === undefined || !CI_TENANT.test(tenant)) return false;
    const tenants = (await buildDatabaseOf(site)).selectFrom("build_tenants").select("id");
    return (await tenants.where("id", "=", tenant).executeTakeFirst()) === undefined;
  }

  async function isVersionGone({ name, version }: PackageVersion): Promise<boolean> {
    const state = await repository?.current();
    if (!state) return false;
    const releases = storedNamed(state, name);
    if (releases.some((release) => release.version.text === version)) return false;
    const key = nameKey(name);
    const former = [...state.removed.filter((old) => old.key === key), ...releases.flatMap(({ replaced }) => replaced)];
    return former.some((old) => old.version === version);
  }

  return (owner) => (owner.tenant ? isTenantGone(owner.tenant) : isVersionGone(owner));
}
