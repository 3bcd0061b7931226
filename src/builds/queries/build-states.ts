import { type Expression, type RawBuilder, type SqlBool, sql } from "kysely";
import { STATUSES } from "../../build2/protocol/status.js";
import type { Buildtab } from "../buildtab.js";
import type { BuildSelector } from "../planning/selector.js";
import { type Attempt, splitToolchain } from "../records.js";
import { type BuildDatabase, NO_STATUS } from "../tables.js";
import { isLiteral, matches } from "./patterns.js";
import type { BuildFilter, BuildInfo, BuildState, ResultInfo } from "./types.js";

/** The database snapshot and the time limits that all statements of one query share. */
export interface QueryContext {
  readonly database: BuildDatabase;
  readonly buildtab: Buildtab;
  readonly selector: BuildSelector;
  /** A task that was handed out at or before this time is lost. */
  readonly lostBefore: number;
  /** A toolchain that has not asked for work since this time is no longer waited for. */
  readonly seenSince: number;
}

/** A row of the queries in this file: either a build, or a job that is still waiting for one. */
export interface BuildStateRow {
  readonly id: number | null;
  readonly job_id: number;
  readonly lane_id: number;
  readonly tenant: string;
  readonly name: string;
  readonly version: string;
  readonly target: string;
  readonly target_config: string;
  readonly package_config: string;
  readonly toolchain: string | null;
  readonly state: BuildState;
  readonly status: number;
  readonly is_forced: number;
  readonly archived_at: number | null;
  readonly changed_at: number;
  readonly attempt: string | null;
  readonly result: string | null;
}

export type Condition = Expression<SqlBool>;

export const all = (conditions: readonly (Condition | undefined)[]): Condition =>
  sql.join([sql`true`, ...conditions.filter((condition) => condition !== undefined)], sql` and `).$castTo<SqlBool>();

/** Filters the table aliased `package`. A space in a version is read as `+`, which URL decoding turns into a space. */
export function packageCondition(
  context: QueryContext,
  { name, version }: Pick<BuildFilter, "name" | "version">,
): Condition {
  return all([
    isLiteral(name) ? sql`package.name_key = ${name.toLowerCase()}` : matches(context.database, "package.name", name),
    matches(context.database, "package.version", version?.replaceAll(" ", "+")),
  ]);
}

function jobCondition(context: QueryContext, filter: BuildFilter): Condition {
  const { buildtab } = context;
  const listed = buildtab.configs
    .filter((config) => config.name === filter.targetConfig || !buildtab.belongs(config, "hidden"))
    .map(({ target, name }) => `${target}/${name}`);
  return all([
    sql`job.position is not null`,
    sql`lane.target || '/' || lane.target_config in (${sql.join(["", ...listed])})`,
    filter.tenant === undefined ? undefined : sql`package.tenant = ${filter.tenant}`,
    filter.tenant === undefined && !filter.withPrivate ? sql`tenant.is_private = 0` : undefined,
    packageCondition(context, filter),
    matches(context.database, "lane.target", filter.target),
    matches(context.database, "lane.target_config", filter.targetConfig),
    matches(context.database, "job.package_config", filter.packageConfig),
  ]);
}

const JOB_COLUMNS = sql`job.id as job_id, job.lane_id, job.tenant, package.name, package.version, lane.target,
  lane.target_config, job.package_config, tenant.archived_at, package.name_key, package.version_key`;

const JOBS = sql`build_packages as package
  join build_tenants as tenant on tenant.id = package.tenant
  join build_jobs as job on job.package_id = package.id
  join build_lanes as lane on lane.id = job.lane_id`;

const toolchainMatches = (context: QueryContext, column: string, { toolchain }: BuildFilter): Condition | undefined =>
  matches(context.database, sql`replace(${sql.ref(column)}, '/', '-')`, toolchain?.replaceAll(" ", "+"));

/** Whether the row aliased `build` counts as started. A first attempt whose result never came does not. */
const hasStarted = ({ lostBefore }: QueryContext): Condition =>
  sql`(build.status <> ${sql.lit(NO_STATUS)} or build.changed_at > ${lostBefore})`;

/** Selects a row for each build that is running or has a result. */
export function startedBuilds(
  context: QueryContext,
  filter: BuildFilter,
  extra?: Condition,
): RawBuilder<BuildStateRow> {
  return sql`
    select ${JOB_COLUMNS}, build.id, build.toolchain, build.status, build.changed_at, build.attempt, build.result,
      case when build.phase in ('building', 'forcing') and build.changed_at > ${context.lostBefore}
        then 'building' else 'built' end as state,
      case when build.lane_id is null then 0 else build.is_forced end as is_forced
    from ${JOBS} join builds as build on build.job_id = job.id
    where ${all([jobCondition(context, filter), hasStarted(context), toolchainMatches(context, "build.toolchain", filter), extra])}`;
}

/**
 * Selects a row for each job and each active toolchain that has queued the job but not started it. A job that no
 * toolchain has queued or built gets one row without a toolchain.
 */
export function unstartedBuilds(
  context: QueryContext,
  filter: BuildFilter,
  extra?: Condition,
): RawBuilder<BuildStateRow> {
  const hasSeen = all([
    sql`queue.lane_id = job.lane_id and queue.admitted_through >= job.position`,
    sql`queue.seen_at >= ${context.seenSince} and tenant.archived_at is null`,
    toolchainMatches(context, "queue.toolchain", filter),
  ]);
  const isTaken = all([
    sql`build.job_id = job.id and (queue.toolchain is null or build.toolchain = queue.toolchain)`,
    hasStarted(context),
    toolchainMatches(context, "build.toolchain", filter),
  ]);
  return sql`
    select ${JOB_COLUMNS}, cast(null as bigint) as id, queue.toolchain, ${sql.lit(NO_STATUS)} as status,
      package.created_at as changed_at, cast(null as text) as attempt, cast(null as text) as result,
      case when tenant.archived_at is null then 'queued' else 'canceled' end as state,
      0 as is_forced
    from ${JOBS} left join build_queues as queue on ${hasSeen}
    where ${all([jobCondition(context, filter), extra])} and not exists (select 1 from builds as build where ${isTaken})`;
}

/** Whether an active toolchain has yet to learn of one of a tenant's jobs, because all its agents have been busy. */
export async function hasUnseenJobs(context: QueryContext, tenant: string): Promise<boolean> {
  const { rows } = await sql`
    select 1 from ${JOBS} join build_queues as queue on queue.lane_id = job.lane_id
    where ${jobCondition(context, { tenant })} and tenant.archived_at is null
      and queue.admitted_through < job.position and queue.seen_at >= ${context.seenSince}
    limit 1`.execute(context.database);
  return rows.length > 0;
}

export function allBuilds(context: QueryContext, filter: BuildFilter, extra?: Condition): RawBuilder<BuildStateRow> {
  return sql`${startedBuilds(context, filter, extra)} union all ${unstartedBuilds(context, filter, extra)}`;
}

export function buildInfoOf(row: BuildStateRow): BuildInfo {
  const attempt: Attempt | undefined = row.state === "building" && row.attempt ? JSON.parse(row.attempt) : undefined;
  const result: ResultInfo | undefined = row.result ? JSON.parse(row.result) : undefined;
  return {
    tenant: row.tenant,
    name: row.name,
    version: row.version,
    target: row.target,
    targetConfig: row.target_config,
    packageConfig: row.package_config,
    ...splitToolchain(row.toolchain ?? ""),
    state: row.state,
    status: STATUSES[row.status],
    isForced: row.is_forced === 1,
    isArchived: row.archived_at !== null,
    changedAt: row.changed_at,
    machine: attempt?.machine ?? result?.machine,
    login: attempt?.login,
    result,
  };
}
