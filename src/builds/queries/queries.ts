import { sql } from "kysely";
import type { Config } from "../../config/config.js";
import { readLiveOutput } from "../logs/live.js";
import { loadManifest } from "../manifests.js";
import type { BuildSelector } from "../planning/selector.js";
import { splitToolchain } from "../records.js";
import type { BuildDatabase, Row } from "../tables.js";
import { cutoffsAt } from "../timeouts.js";
import { hasUnseenJobs, type QueryContext } from "./build-states.js";
import { LargeAnswerCache } from "./large-answer-cache.js";
import { listAllBuilds, listBuilds } from "./listing.js";
import { loadBuild, loadLogs } from "./logs.js";
import { loadMatrix } from "./matrix.js";
import { summarize } from "./summary.js";
import type { AgentInfo, BuildInfo, BuildQueries, Listing, Slice, Summary, TenantInfo } from "./types.js";

/** An agent is not considered gone before this time, even if `build-result-timeout` is shorter. */
const MIN_AGENT_ABSENCE_MILLISECONDS = 10 * 60_000;
const WEEK_MILLISECONDS = 7 * 24 * 3_600_000;

/** For a row of `build_tenants`, the git commit that all its requested packages were read from. */
const sharedCommit = sql<string | null>`case when repository_type = 'git' then (
  select case when min(checksum) = max(checksum) then min(checksum) end
  from build_packages where tenant = build_tenants.id and is_requested = 1
) end`.as("commit");

function tenantInfoOf(row: Row<"build_tenants"> & { commit: string | null }): TenantInfo {
  const { archived_at: at, archive_cause: cause, archive_reason: reason } = row;
  return {
    id: row.id,
    repositoryUrl: row.repository_url ?? undefined,
    commit: row.commit ?? undefined,
    createdAt: row.created_at,
    interactive: row.interactive ?? undefined,
    isPrivate: row.is_private === 1,
    archived: at === null || cause === null ? undefined : { at, cause, reason: reason ?? undefined },
  };
}

async function listTenants({ database }: QueryContext, { offset, limit }: Slice): Promise<Listing<TenantInfo>> {
  const listed = database.selectFrom("build_tenants").where("id", "!=", "").where("is_private", "=", 0);
  const { total } = await listed.select(({ fn }) => fn.countAll<number>().as("total")).executeTakeFirstOrThrow();
  const newest = listed.selectAll().select(sharedCommit).orderBy("created_at", "desc").orderBy("id");
  const rows = offset < total ? await newest.limit(limit).offset(offset).execute() : [];
  return { total, items: rows.map(tenantInfoOf) };
}

async function listToolchains(database: BuildDatabase, tenant: string | undefined) {
  const rows = await database
    .selectFrom("builds")
    .select("toolchain")
    .distinct()
    .$if(tenant !== undefined, (query) => query.where("tenant", "=", tenant ?? ""))
    .orderBy("toolchain")
    .execute();
  return rows
    .map(({ toolchain }) => splitToolchain(toolchain))
    .map(({ toolchainName, toolchainVersion }) => ({ name: toolchainName, version: toolchainVersion }));
}

async function listAgents(database: BuildDatabase): Promise<AgentInfo[]> {
  const recent = database
    .selectFrom("build_agents")
    .selectAll()
    .where("seen_at", ">", Date.now() - WEEK_MILLISECONDS);
  return (await recent.orderBy("seen_at", "desc").execute()).map((row) => ({
    name: row.name,
    ...splitToolchain(row.toolchain),
    machines: JSON.parse(row.machines),
    isCustom: row.is_custom === 1,
    seenAt: row.seen_at,
  }));
}

export function buildQueries(database: BuildDatabase, selector: BuildSelector, config: Config): BuildQueries {
  /** Runs several statements on one snapshot. A server on SQLite runs them outside its event loop. */
  function read<Answer>(query: (context: QueryContext) => Promise<Answer>): Promise<Answer> {
    const now = Date.now();
    const lostBefore = cutoffsAt(config, now).result;
    const seenSince = Math.min(lostBefore, now - MIN_AGENT_ABSENCE_MILLISECONDS);
    return database
      .transaction()
      .setAccessMode("read only")
      .setIsolationLevel("repeatable read")
      .execute((snapshot) =>
        query({ database: snapshot, buildtab: selector.buildtab, selector, lostBefore, seenSince }),
      );
  }

  const listings = new LargeAnswerCache<Listing<BuildInfo>>();
  const summaries = new LargeAnswerCache<Summary>();
  return {
    async tenant(id) {
      const tenants = database.selectFrom("build_tenants").selectAll().select(sharedCommit);
      const row = await tenants.where("id", "=", id).executeTakeFirst();
      return row && tenantInfoOf(row);
    },
    tenants: (slice) => read((context) => listTenants(context, slice)),
    builds: (filter, slice) =>
      listings.get([filter, slice], () => read((context) => listBuilds(context, filter, slice))),
    allOf: (tenant) => read((context) => listAllBuilds(context, tenant)),
    awaitsToolchain: (tenant) => read((context) => hasUnseenJobs(context, tenant)),
    summary: (filter) => summaries.get(filter, () => read((context) => summarize(context, filter))),
    matrix: (tenant, slice, filter) => read((context) => loadMatrix(context, tenant, { ...filter, ...slice })),
    build: (key) => read((context) => loadBuild(context, key)),
    live: (key, after) => readLiveOutput(database, key, { after, lostBefore: cutoffsAt(config, Date.now()).result }),
    manifest: (key) => loadManifest(database, key.tenant, key),
    logs: (key, operation) => read((context) => loadLogs(context, database, key, operation)),
    toolchains: (tenant) => read((context) => listToolchains(context.database, tenant)),
    agents: () => listAgents(database),
  };
}
