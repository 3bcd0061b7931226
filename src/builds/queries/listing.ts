import { sql } from "kysely";
import { STATUSES } from "../../build2/protocol/status.js";
import {
  allBuilds,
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
  async function count(): Promise<number> {
    const { rows } = await sql<{ total: number }>`select count(*) as total from ${selected}`.execute(context.database);
    return rows[0]?.total ?? 0;
  }
  // Counting first spares the sorting for a page beyond the end. A first page that is not full needs no count.
  const known = offset > 0 ? await count() : undefined;
  if (known !== undefined && offset >= known) return { total: known, items: [] };

  const { rows } = await sql<BuildStateRow>`
    select * from ${selected} order by changed_at desc, name_key, version_key desc, job_id, toolchain
    limit ${limit} offset ${offset}`.execute(context.database);
  const total = known ?? (rows.length < limit ? rows.length : await count());
  return { total, items: await withPrevious(context, rows.map(buildInfoOf)) };
}

export async function listAllBuilds(context: QueryContext, tenant: string): Promise<BuildInfo[]> {
  const { rows } = await sql<BuildStateRow>`
    select * from (${allBuilds(context, { tenant })}) as cell order by job_id, toolchain`.execute(context.database);
  return rows.map(buildInfoOf);
}
