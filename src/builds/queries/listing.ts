import { sql } from "kysely";
import { STATUSES } from "../../build2/protocol/status.js";
import {
  type BuildStateRow,
  buildInfoOf,
  type Condition,
  type QueryContext,
  startedBuilds,
  unstartedBuilds,
} from "./build-states.js";
import { withPrevious } from "./previous.js";
import type { BuildFilter, BuildInfo, Listing, Slice } from "./types.js";

function resultCondition(result: BuildFilter["result"]): Condition {
  if (result === undefined || result === "unbuilt") return sql`true`;
  if (result === "pending") {
    // A running build is pending only if it was forced after it started. Otherwise it is the forced rebuild itself.
    return sql`is_forced = 1 and (state = 'built' or cell.id in (select id from builds where phase = 'forcing'))`;
  }
  if (result === "building") return sql`state = 'building'`;
  return result === "success" ? sql`status = 0` : sql`status >= ${STATUSES.indexOf(result)}`;
}

export async function listBuilds(
  context: QueryContext,
  filter: BuildFilter,
  { offset, limit }: Slice,
): Promise<Listing<BuildInfo>> {
  const cells = (filter.result === "unbuilt" ? unstartedBuilds : startedBuilds)(context, filter);
  const selected = sql`(${cells}) as cell where ${resultCondition(filter.result)}`;
  const [count] = (await sql<{ total: number }>`select count(*) as total from ${selected}`.execute(context.database))
    .rows;
  const total = count?.total ?? 0;
  if (offset >= total) return { total, items: [] };

  const { rows } = await sql<BuildStateRow>`
    select * from ${selected} order by changed_at desc, name_key, version_key desc, job_id, toolchain
    limit ${limit} offset ${offset}`.execute(context.database);
  return { total, items: await withPrevious(context, rows.map(buildInfoOf)) };
}
