import { sql } from "kysely";
import type { BuildKey } from "../../build2/protocol/session.js";
import { buildExpired } from "../force.js";
import { readLog } from "../logs/stored.js";
import { findJobId, toolchainOf } from "../records.js";
import type { BuildDatabase } from "../tables.js";
import { buildInfoOf, type QueryContext, startedBuilds } from "./build-states.js";
import { withPrevious } from "./previous.js";
import type { BuildInfo, BuildLogs } from "./types.js";

async function findStarted(context: QueryContext, key: BuildKey) {
  const { database, buildtab } = context;
  if (!buildtab.find(key.target, key.targetConfig)) throw buildExpired("no target configuration");
  const isIt = sql<boolean>`job.id = ${(await findJobId(database, key)) ?? 0} and build.toolchain = ${toolchainOf(key)}`;
  const [row] = (
    await startedBuilds(context, { tenant: key.tenant, targetConfig: key.targetConfig }, isIt).execute(database)
  ).rows;
  if (!row?.id) throw buildExpired("no package build");
  return { id: row.id, build: buildInfoOf(row) };
}

export const loadBuild = async (context: QueryContext, key: BuildKey): Promise<BuildInfo> =>
  (await findStarted(context, key)).build;

/**
 * The context must be a snapshot, or the logs could belong to a later result than the one that is returned. The parts
 * of a large log are read from `database` afterwards, as the reader asks for them.
 */
export async function loadLogs(
  context: QueryContext,
  database: BuildDatabase,
  key: BuildKey,
  operation: string | undefined,
): Promise<BuildLogs> {
  const { id, build } = await findStarted(context, key);
  const { result } = build;
  if (!result) throw buildExpired("state is building");

  const logs = await context.database
    .selectFrom("build_logs")
    .selectAll()
    .where("build_id", "=", id)
    .$if(operation !== undefined, (query) => query.where("operation", "=", operation ?? ""))
    .execute();
  if (operation !== undefined && logs.length === 0) throw buildExpired("no operation");
  const [compared = build] = await withPrevious(context, [build]);
  return {
    build: { ...compared, result },
    read(name) {
      const log = logs.find((candidate) => candidate.operation === name);
      if (!log) throw buildExpired("no operation");
      return readLog(database, id, log);
    },
  };
}
