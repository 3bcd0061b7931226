import { createGunzip } from "node:zlib";
import { sql } from "kysely";
import type { BuildKey } from "../../build2/protocol/session.js";
import { buildExpired } from "../force.js";
import { findJobId, toolchainOf } from "../records.js";
import { buildInfoOf, type QueryContext, startedBuilds } from "./build-states.js";
import type { BuildLogs } from "./types.js";

/** The context must be a snapshot, or the logs could belong to a later result than the one that is returned. */
export async function loadLogs(
  context: QueryContext,
  key: BuildKey,
  operation: string | undefined,
): Promise<BuildLogs> {
  const { database, buildtab } = context;
  if (!buildtab.find(key.target, key.targetConfig)) throw buildExpired("no target configuration");
  const isIt = sql<boolean>`job.id = ${(await findJobId(database, key)) ?? 0} and build.toolchain = ${toolchainOf(key)}`;
  const [row] = (
    await startedBuilds(context, { tenant: key.tenant, targetConfig: key.targetConfig }, isIt).execute(database)
  ).rows;
  if (!row) throw buildExpired("no package build");
  const { result, ...build } = buildInfoOf(row);
  if (!result) throw buildExpired("state is building");

  const logs = await database
    .selectFrom("build_logs")
    .select(["operation", "gzip"])
    .where("build_id", "=", row.id)
    .$if(operation !== undefined, (query) => query.where("operation", "=", operation ?? ""))
    .execute();
  if (operation !== undefined && logs.length === 0) throw buildExpired("no operation");
  return {
    build: { ...build, result },
    read(name) {
      const log = logs.find((candidate) => candidate.operation === name);
      if (!log) throw buildExpired("no operation");
      return createGunzip({ chunkSize: 64 * 1024 }).end(log.gzip);
    },
  };
}
