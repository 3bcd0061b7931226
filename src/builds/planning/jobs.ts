import type { Insertable } from "kysely";
import { chunksOf } from "../../platform/db/chunks.js";
import { yieldIfDue } from "../../platform/process/yielding.js";
import { type PackageSpec, parseSpec } from "../package-spec.js";
import type { BuildDatabase, BuildTables, Row } from "../tables.js";
import { JobPlacer } from "./job-placer.js";
import { dependenciesFirst } from "./order.js";
import type { BuildSelector } from "./selector.js";
import { loadRelatives, type PackageRow, relationsOf } from "./test-relations.js";

/** How many packages are planned at a time. */
export const PLANNING_BATCH = 100;

/** What planning works with. The transaction must hold `PLANNING_LOCK` and the lock on the tenant's row. */
export interface Planning {
  readonly transaction: BuildDatabase;
  readonly tenant: Row<"build_tenants">;
  readonly selector: BuildSelector;
}

interface Planned {
  readonly row: PackageRow;
  readonly spec: PackageSpec;
}

type PlacedJob = Pick<Row<"build_jobs">, "id" | "lane_id" | "position">;

const jobKey = (...parts: (string | number)[]): string => parts.join("\n");

async function loadJobs(transaction: BuildDatabase, packageIds: number[]): Promise<Map<string, PlacedJob>> {
  const jobs = await transaction
    .selectFrom("build_jobs as job")
    .innerJoin("build_lanes as lane", "lane.id", "job.lane_id")
    .select(["job.id", "lane_id", "position", "package_id", "package_config", "target", "target_config"])
    .where("package_id", "in", packageIds)
    .execute();
  return new Map(jobs.map((job) => [jobKey(job.package_id, job.package_config, job.target, job.target_config), job]));
}

async function moveJob(transaction: BuildDatabase, id: number, lane_id: number, position: number): Promise<void> {
  await transaction
    .updateTable("build_jobs")
    .set({ lane_id, position, queued_at: Date.now() })
    .where("id", "=", id)
    .execute();
  await transaction.updateTable("builds").set({ lane_id }).where("job_id", "=", id).execute();
}

async function retireJobs(transaction: BuildDatabase, jobs: Iterable<PlacedJob>): Promise<void> {
  for (const ids of chunksOf([...jobs].filter((job) => job.position !== null).map((job) => job.id))) {
    await transaction.updateTable("build_jobs").set({ position: null }).where("id", "in", ids).execute();
    await transaction.updateTable("builds").set({ lane_id: null }).where("job_id", "in", ids).execute();
  }
}

async function planBatch(
  { transaction, tenant, selector }: Planning,
  placer: JobPlacer,
  batch: Planned[],
): Promise<void> {
  const rows = batch.map(({ row }) => row);
  const ids = rows.map((row) => row.id);
  const relations = relationsOf(await loadRelatives(transaction, tenant.id, rows));
  const unclaimed = await loadJobs(transaction, ids);
  const added: Insertable<BuildTables["build_jobs"]>[] = [];

  for (const { row, spec } of batch.filter(({ row }) => row.is_requested)) {
    await yieldIfDue();
    for (const pair of selector.configPairsOf(spec, relations).filter(({ excluded }) => excluded === undefined)) {
      const { packageConfig, targetConfig } = pair;
      const lane_id = await placer.laneFor(targetConfig, row.section, {
        isInteractive: tenant.interactive !== null,
        bots: packageConfig.bots.length > 0 ? packageConfig.bots.flatMap((bot) => bot.fingerprint ?? []) : null,
        auxiliaries: selector.testsAndAuxiliariesOf(spec, pair, relations).auxiliaries,
      });
      const key = jobKey(row.id, packageConfig.name, targetConfig.target, targetConfig.name);
      const job = unclaimed.get(key);
      unclaimed.delete(key);
      if (!job) {
        const place = { lane_id, position: placer.append(lane_id), queued_at: Date.now() };
        added.push({ package_id: row.id, tenant: tenant.id, package_config: packageConfig.name, ...place });
      } else if (job.position === null || job.lane_id !== lane_id) {
        await moveJob(transaction, job.id, lane_id, placer.append(lane_id));
      }
    }
  }

  for (const jobs of chunksOf(added)) await transaction.insertInto("build_jobs").values(jobs).execute();
  await retireJobs(transaction, unclaimed.values());
  await transaction.updateTable("build_packages").set({ plan: selector.digest }).where("id", "in", ids).execute();
}

/** Adds, moves and retires jobs until they match the packages' rules and the buildtab. Existing results are kept. */
export async function planJobs(planning: Planning, rows: readonly PackageRow[]): Promise<void> {
  const distinct = [...new Map(rows.map((row) => [row.id, row])).values()];
  const planned = distinct.map((row) => ({ row, spec: parseSpec(row.spec) }));
  const placer = await JobPlacer.open(planning.transaction, planning.tenant.id);
  const ordered = dependenciesFirst(planned, ({ spec }) => spec);
  for (const batch of chunksOf(ordered, PLANNING_BATCH)) await planBatch(planning, placer, batch);
  await placer.close();
}
