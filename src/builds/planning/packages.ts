import { nameKey } from "../../build2/name.js";
import { fitsSession } from "../../build2/protocol/session.js";
import { parseVersion, versionKey } from "../../build2/version.js";
import { chunksOf, forKeys } from "../../platform/db/chunks.js";
import { type PackageSpec, parseSpec } from "../package-spec.js";
import { HAS_NO_BUILD } from "../records.js";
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
  // One time for all, so that a request's packages are listed together and in order.
  const now = Date.now();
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
    created_at: now,
  }));
  const insert = transaction.insertInto("build_packages").onConflict((conflict) => conflict.doNothing());
  const rows = await forKeys(values, (chunk) => insert.values(chunk).returningAll().execute());

  const links = rows.flatMap((row) => {
    const { depends, tests } = parseSpec(row.spec);
    const link = (kind: "depends" | "tests", names: readonly string[]) =>
      [...new Set(names)]
        .filter(fitsSession)
        .map((name_key) => ({ package_id: row.id, tenant: tenant.id, kind, name_key }));
    const testNames = tests.map((test) => test.name);
    return [...link("depends", depends), ...link("tests", testNames)];
  });
  for (const chunk of chunksOf(links)) await transaction.insertInto("build_links").values(chunk).execute();
  return rows.sort((a, b) => a.id - b.id);
}

/** This many of the newest packages are taken to have been published together with a new one. */
const RECENT_PACKAGES = 100;

/**
 * Finds the packages that depend on `rows`. For a new version of a known package, only recent dependents count: older
 * ones were queued behind an earlier version, and moving them all back for each version could delay them forever.
 */
async function dependentsOf({ transaction, tenant }: Planning, rows: readonly PackageRow[]): Promise<PackageRow[]> {
  const firstId = rows.reduce((lowest, { id }) => Math.min(lowest, id), Number.MAX_SAFE_INTEGER);
  const earlier = transaction.selectFrom("build_packages").where("tenant", "=", tenant.id).where("id", "<", firstId);
  const names = rows.map((row) => row.name_key);
  const versions = await forKeys(names, (keys) => earlier.select("name_key").where("name_key", "in", keys).execute());
  const known = new Set(versions.map((row) => row.name_key));
  const select = (keys: string[]) => linking(transaction, tenant.id, "depends", keys);
  const newNames = names.filter((name) => !known.has(name));
  const ofNew = await forKeys(newNames, (keys) => select(keys).execute());
  const recentId = firstId - RECENT_PACKAGES;
  const ofKnown = await forKeys(known, (keys) => select(keys).where("id", ">=", recentId).execute());
  return [...ofNew, ...ofKnown];
}

/** Deletes the unstarted jobs of packages that depend on `added`, so that planning queues them again behind it. */
async function dequeueDependents(planning: Planning, added: readonly PackageRow[]): Promise<PackageRow[]> {
  const seen = new Set(added.map((row) => row.id));
  const dequeued: PackageRow[] = [];
  for (let frontier = added; frontier.length > 0; ) {
    const linked = await dependentsOf(planning, frontier);
    const dependents = linked.filter((row) => !seen.has(row.id) && seen.add(row.id));
    const ids = dependents.map((row) => row.id);
    const unstarted = planning.transaction.deleteFrom("build_jobs").where(HAS_NO_BUILD).returning("package_id");
    const removed = await forKeys(ids, (chunk) => unstarted.where("package_id", "in", chunk).execute());
    const waiting = new Set(removed.map((job) => job.package_id));
    frontier = dependents.filter((row) => waiting.has(row.id));
    for (const row of frontier) dequeued.push(row);
  }
  return dequeued;
}

/** Queues packages, except those whose name and version the tenant has already. */
export async function addPackages(planning: Planning, packages: readonly NewPackage[]): Promise<void> {
  const added = await insertPackages(planning, packages);
  const dequeued = await dequeueDependents(planning, added);
  await planJobs(planning, [
    ...added,
    ...dequeued,
    ...(await loadRelatives(planning.transaction, planning.tenant.id, added)),
  ]);
}

/** Deletes packages with their builds. Their test packages get jobs of their own again. */
export async function removePackages(planning: Planning, ids: readonly number[]): Promise<void> {
  const { transaction } = planning;
  const removed = await forKeys(ids, (chunk) =>
    transaction.deleteFrom("build_packages").where("id", "in", chunk).returningAll().execute(),
  );
  for (const row of removed) await closeSessionsOf(transaction, row);
  await planJobs(planning, await loadRelatives(transaction, planning.tenant.id, removed));
}
