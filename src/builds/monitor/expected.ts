import { type RawBuilder, sql } from "kysely";
import type { Config } from "../../config/config.js";
import type { Builds } from "../builds.js";
import type { BuildDatabase } from "../tables.js";
import type { RebuildKind } from "../timeouts.js";
import { ANY_TOOLCHAIN, isNamedBy, knownToolchains } from "../toolchains.js";

/** What counts as late. */
export interface Expectations {
  /** Each of these must build every job. They are written as `isNamedBy` takes them. */
  readonly toolchains: readonly string[];
  /** The seconds within which a result of each kind must come. With 0, none is late. */
  readonly allowed: Readonly<Record<RebuildKind, number>>;
}

export function monitoredToolchains(config: Config): string[] {
  const named = config["build-monitor-toolchain"];
  return named.length > 0 ? [...new Set(named)] : [ANY_TOOLCHAIN];
}

const later = (a: RawBuilder<unknown>, b: number) => sql`case when ${a} > ${b} then ${a} else ${b} end`;

/** When an agent of one of the toolchains first asked for work, or 0 if none ever has. */
async function firstSeen(database: BuildDatabase, named: string): Promise<number> {
  const queues = database
    .selectFrom("build_queues")
    .select(({ fn }) => ["toolchain", fn.min("first_seen_at").as("at")]);
  const rows = await queues.groupBy("toolchain").orderBy("at").execute();
  return rows.find(({ toolchain }) => isNamedBy(named, toolchain))?.at ?? 0;
}

/**
 * Makes the query that has a row for each job that the named toolchain should have built. Its flags are:
 * - `is_waiting`: there is no result yet, and one has been expected from the time `since` on;
 * - `is_missing`: the job's request was archived for its age without a result;
 * - `is_soft` and `is_hard`: the first or the next result is later than allowed.
 */
async function expectedBuilds(
  { database, buildtab }: Pick<Builds, "database" | "buildtab">,
  named: string,
  allowed: Expectations["allowed"],
): Promise<RawBuilder<unknown>> {
  const toolchains = (await knownToolchains(database)).filter((toolchain) => isNamedBy(named, toolchain));
  const lines = buildtab.configs.map(({ target, name }) => `${target}/${name}`);
  // A toolchain that has just appeared gets the full time to catch up. That does not excuse the site as a whole.
  const start = named === ANY_TOOLCHAIN ? 0 : await firstSeen(database, named);
  const since = later(sql`coalesce(job.queued_at, package.created_at)`, start);
  const flag = (condition: RawBuilder<unknown>) => sql`case when ${condition} then 1 else 0 end`;
  const isLate = (kind: RebuildKind) => {
    const cutoff = allowed[kind] === 0 ? -1 : Date.now() - allowed[kind] * 1000;
    return flag(sql`archived_at is null and coalesce(${sql.ref(`build.${kind}_at`)}, ${since}) <= ${cutoff}`);
  };
  // Of several versions, the one that reported last counts, so that going back to an older one raises no alarm.
  return sql`
    select job.id as job_id, job.tenant, job.package_config, package.name, package.name_key, package.version,
      package.version_key, lane.target, lane.target_config, lane.needs, ${since} as since,
      ${flag(sql`archived_at is null and build.id is null`)} as is_waiting,
      ${flag(sql`archived_at >= ${since} and build.id is null`)} as is_missing,
      ${isLate("soft")} as is_soft, ${isLate("hard")} as is_hard
    from build_jobs as job
      join build_packages as package on package.id = job.package_id
      join build_tenants as tenant on tenant.id = job.tenant
      join build_lanes as lane on lane.id = job.lane_id
      left join builds as build on build.id = (
        select id from builds
        where job_id = job.id and soft_at > 0 and toolchain in (${sql.join(["", ...toolchains])})
        order by soft_at desc limit 1
      )
    where job.position is not null and coalesce(archive_cause, 'expired') = 'expired'
      and lane.target || '/' || lane.target_config in (${sql.join(["", ...lines])})`;
}

/** Runs `select` over each toolchain's expected builds, on one snapshot and outside a server's event loop. */
export function queryExpected<Row>(
  { database, buildtab }: Pick<Builds, "database" | "buildtab">,
  { toolchains, allowed }: Expectations,
  select: (expected: RawBuilder<unknown>, toolchain: string) => RawBuilder<Row>,
): Promise<Map<string, Row[]>> {
  const reading = database.transaction().setAccessMode("read only").setIsolationLevel("repeatable read");
  return reading.execute(async (snapshot) => {
    const found = new Map<string, Row[]>();
    for (const toolchain of toolchains) {
      const expected = await expectedBuilds({ database: snapshot, buildtab }, toolchain, allowed);
      found.set(toolchain, (await select(expected, toolchain).execute(snapshot)).rows);
    }
    return found;
  });
}
