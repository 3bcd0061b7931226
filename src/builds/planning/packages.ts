import { nameKey } from "../../build2/name.js";
import { fitsSession } from "../../build2/protocol/session.js";
import { parseVersion, versionKey } from "../../build2/version.js";
import { chunksOf, forKeys } from "../../platform/db/chunks.js";
import { type PackageSpec, parseSpec } from "../package-spec.js";
import { closeSessionsOf } from "../sessions.js";
import { type Planning, planJobs } from "./jobs.js";
import { linking, loadRelatives, type PackageRow } from "./test-relations.js";

export interface NewPackage {
  readonly spec: PackageSpec;
  readonly isRequested: boolean;
  readonly section?: string;
  readonly checksum?: string | undefined;
}

async function insertPackages(
  { transaction, tenant }: Planning,
  packages: readonly NewPackage[],
): Promise<PackageRow[]> {
  const values = packages.map(({ spec, isRequested, section, checksum }) => ({
    tenant: tenant.id,
    name: spec.name,
    name_key: nameKey(spec.name),
    version: spec.version,
    version_key: versionKey(parseVersion(spec.version)),
    section: section ?? null,
    checksum: checksum ?? null,
    is_requested: Number(isRequested),
    spec: JSON.stringify(spec),
    plan: "",
    created_at: Date.now(),
  }));
  const insert = transaction.insertInto("build_packages").onConflict((conflict) => conflict.doNothing());
  const rows = await forKeys(values, (chunk) => insert.values(chunk).returningAll().execute());

  const links = rows.flatMap((row) => {
    const { depends, tests } = parseSpec(row.spec);
    const link = (kind: "depends" | "tests", names: readonly string[]) =>
      [...new Set(names)]
        .filter(fitsSession)
        .map((name_key) => ({ package_id: row.id, tenant: tenant.id, kind, name_key }));
    return [
      ...link("depends", depends),
      ...link(
        "tests",
        tests.map((test) => test.name),
      ),
    ];
  });
  for (const chunk of chunksOf(links)) await transaction.insertInto("build_links").values(chunk).execute();
  return rows.sort((a, b) => a.id - b.id);
}

/** How many of the last packages may have been published together with a new one. */
const RECENT_PACKAGES = 100;

/**
 * Older dependents of a name that the tenant already had came after a version of it. To send them all to the back for
 * each new version would cost much, and could keep them there.
 */
async function dependentsOf({ transaction, tenant }: Planning, rows: readonly PackageRow[]): Promise<PackageRow[]> {
  const firstId = rows.reduce((lowest, { id }) => Math.min(lowest, id), Number.MAX_SAFE_INTEGER);
  const earlier = transaction.selectFrom("build_packages").where("tenant", "=", tenant.id).where("id", "<", firstId);
  const names = rows.map((row) => row.name_key);
  const versions = await forKeys(names, (keys) => earlier.select("name_key").where("name_key", "in", keys).execute());
  const known = new Set(versions.map((row) => row.name_key));
  const select = (keys: string[]) => linking(transaction, tenant.id, "depends", keys);
  const ofNew = await forKeys(
    names.filter((name) => !known.has(name)),
    (keys) => select(keys).execute(),
  );
  const ofKnown = await forKeys(known, (keys) =>
    select(keys)
      .where("id", ">=", firstId - RECENT_PACKAGES)
      .execute(),
  );
  return [...ofNew, ...ofKnown];
}

/** Takes the waiting jobs of all that depends on `added` out of line, so that planning puts them back behind it. */
async function dequeueDependents(planning: Planning, added: readonly PackageRow[]): Promise<PackageRow[]> {
  const seen = new Set(added.map((row) => row.id));
  const dequeued: PackageRow[] = [];
  for (let frontier = added; frontier.length > 0; ) {
    const linked = await dependentsOf(planning, frontier);
    const dependents = linked.filter((row) => !seen.has(row.id) && seen.add(row.id));
    const removed = await forKeys(
      dependents.map((row) => row.id),
      (ids) =>
        planning.transaction
          .deleteFrom("build_jobs")
          .where("package_id", "in", ids)
          .where(({ not, exists, selectFrom }) =>
            not(exists(selectFrom("builds").select("builds.id").whereRef("job_id", "=", "build_jobs.id"))),
          )
          .returning("package_id")
          .execute(),
    );
    const waiting = new Set(removed.map((job) => job.package_id));
    frontier = dependents.filter((row) => waiting.has(row.id));
    for (const row of frontier) dequeued.push(row);
  }
  return dequeued;
}

const relativesOf = ({ transaction, tenant }: Planning, rows: readonly PackageRow[]): Promise<PackageRow[]> =>
  loadRelatives(
    transaction,
    tenant.id,
    rows.map((row) => parseSpec(row.spec)),
  );

/** Queues packages. One whose name and version the tenant already has is left out. */
export async function addPackages(planning: Planning, packages: readonly NewPackage[]): Promise<void> {
  const added = await insertPackages(planning, packages);
  const dequeued = await dequeueDependents(planning, added);
  await planJobs(planning, [...added, ...dequeued, ...(await relativesOf(planning, added))]);
}

/** Forgets packages with their builds. Their tests become packages in their own right again. */
export async function removePackages(planning: Planning, ids: readonly number[]): Promise<void> {
  const { transaction } = planning;
  const removed = await forKeys(ids, (chunk) =>
    transaction.deleteFrom("build_packages").where("id", "in", chunk).returningAll().execute(),
  );
  for (const row of removed) await closeSessionsOf(transaction, row);
  await planJobs(planning, await relativesOf(planning, removed));
}
