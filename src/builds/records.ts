import { sql } from "kysely";
import { nameKey } from "../build2/name.js";
import type { BuildKey } from "../build2/protocol/session.js";
import { forUpdate } from "../platform/db/portable.js";
import { type ConfigSpec, type PackageSpec, parseSpec } from "./package-spec.js";
import type { MachineInfo } from "./queries/types.js";
import type { BuildDatabase, BuildRow } from "./tables.js";

/** The machines that a build is running on and, for an interactive build, how to log in. */
export interface Attempt {
  readonly machine: MachineInfo;
  readonly auxiliaryMachines: readonly MachineInfo[];
  readonly login?: string | undefined;
}

/** A job with its package. The `key` names the job's build for one toolchain. */
export interface JobRecord {
  readonly id: number;
  readonly key: BuildKey;
  readonly laneId: number;
  readonly position: number | null;
  readonly section: string | null;
  readonly spec: PackageSpec;
  readonly packageConfig: ConfigSpec;
}

export const toolchainOf = (key: Pick<BuildKey, "toolchainName" | "toolchainVersion">): string =>
  `${key.toolchainName}/${key.toolchainVersion}`;

export function splitToolchain(toolchain: string): Pick<BuildKey, "toolchainName" | "toolchainVersion"> {
  const [toolchainName = "", toolchainVersion = ""] = toolchain.split("/");
  return { toolchainName, toolchainVersion };
}

/** Starts a query that joins jobs, packages and lanes under the aliases `job`, `package` and `lane`. */
function selectJobs(database: BuildDatabase) {
  return database
    .selectFrom("build_packages as package")
    .innerJoin("build_jobs as job", "job.package_id", "package.id")
    .innerJoin("build_lanes as lane", "lane.id", "job.lane_id");
}

export async function loadJob(database: BuildDatabase, id: number, toolchain: string): Promise<JobRecord> {
  const row = await selectJobs(database)
    .select(["job.tenant", "lane_id", "position", "package_config", "target", "target_config"])
    .select(["package.section", "spec"])
    .where("job.id", "=", id)
    .executeTakeFirstOrThrow();
  const spec = parseSpec(row.spec);
  const packageConfig = spec.configs.find(({ name }) => name === row.package_config);
  if (!packageConfig) throw new Error(`${spec.name} has a job but no configuration named ${row.package_config}`);
  const key = {
    tenant: row.tenant,
    name: spec.name,
    version: spec.version,
    target: row.target,
    targetConfig: row.target_config,
    packageConfig: row.package_config,
    ...splitToolchain(toolchain),
  };
  return { id, key, laneId: row.lane_id, position: row.position, section: row.section, spec, packageConfig };
}

export async function findJobId(database: BuildDatabase, key: BuildKey): Promise<number | undefined> {
  const job = await selectJobs(database)
    .select("job.id")
    .where("package.tenant", "=", key.tenant)
    .where("name_key", "=", nameKey(key.name))
    .where("version", "=", key.version)
    .where("package_config", "=", key.packageConfig)
    .where("target", "=", key.target)
    .where("target_config", "=", key.targetConfig)
    .executeTakeFirst();
  return job?.id;
}

export async function lockBuild(transaction: BuildDatabase, key: BuildKey): Promise<BuildRow | undefined> {
  const jobId = await findJobId(transaction, key);
  if (jobId === undefined) return undefined;
  return transaction
    .selectFrom("builds")
    .selectAll()
    .where("job_id", "=", jobId)
    .where("toolchain", "=", toolchainOf(key))
    .modifyEnd(forUpdate(transaction))
    .executeTakeFirst();
}

export const isRunning = ({ phase }: BuildRow): boolean => phase === "building" || phase === "forcing";

/** A condition on `build_jobs` that selects the jobs which no toolchain has started. */
export const HAS_NO_BUILD = sql<boolean>`not exists (select builds.id from builds where job_id = build_jobs.id)`;
