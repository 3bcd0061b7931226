import { sql } from "kysely";
import { STATUSES } from "../../build2/protocol/status.js";
import { forUpdate, isPostgres } from "../../platform/db/portable.js";
import { type BuildDatabase, type BuildRow, NO_STATUS } from "../tables.js";
import type { Cutoffs } from "../timeouts.js";
import { type AgentCapabilities, queuesOf } from "./capabilities.js";

/** A build in `phase` must be handed out again once its column `time` is at or before `cutoff`. */
export interface DueRule {
  readonly phase: BuildRow["phase"];
  readonly time: "changed_at" | "soft_at" | "hard_at";
  readonly cutoff: number;
}

/** The rules for lost builds, which are those whose agent has not sent a result in time. */
export const lostRules = (cutoffs: Cutoffs): DueRule[] => [
  { phase: "building", time: "changed_at", cutoff: cutoffs.result },
  { phase: "forcing", time: "changed_at", cutoff: Math.max(cutoffs.forced, cutoffs.result) },
];

export function rebuildRules({ forced, soft, hard }: Cutoffs): DueRule[] {
  const rules: DueRule[] = [{ phase: "forced", time: "changed_at", cutoff: forced }];
  if (soft !== undefined) rules.push({ phase: "built", time: "soft_at", cutoff: soft });
  if (hard !== undefined) rules.push({ phase: "built", time: "hard_at", cutoff: hard });
  return rules;
}

const EVERY_STATUS = sql.raw([NO_STATUS, ...STATUSES.keys()].map((status) => `(${status})`).join());

/**
 * Finds the most urgent build that matches a rule: forced ones first, then the worst status, then the oldest. The query
 * looks up one candidate for each rule, lane and status in an index, so it never scans all builds.
 */
export async function findDueBuild(
  database: BuildDatabase,
  agent: AgentCapabilities,
  rules: DueRule[],
): Promise<BuildRow | undefined> {
  const probes = rules.map(
    ({ phase, time, cutoff }) => sql`
      select (
        select id from builds
        where toolchain = queue.toolchain and lane_id = queue.lane_id and phase = ${phase}
          and status = statuses.column1 and ${sql.ref(time)} <= ${cutoff} and ${agent.wantsTenant}
        order by ${sql.ref(time)} limit 1
      ) as id
      from (values ${EVERY_STATUS}) as statuses cross join ${queuesOf(agent)}`,
  );
  const heads = sql.join(probes, sql` union all `);
  const ids = isPostgres(database) ? sql`= any (array(${heads}))` : sql`in (${heads})`;
  const first = sql<BuildRow>`select * from builds where id ${ids} order by is_forced desc, status desc, soft_at, id limit 1`;
  return (await first.execute(database)).rows[0];
}

/** Locks a build that `findDueBuild` returned, or resolves to `undefined` if another request has changed it. */
export async function lockUnchanged(transaction: BuildDatabase, found: BuildRow): Promise<BuildRow | undefined> {
  const query = transaction.selectFrom("builds").selectAll().where("id", "=", found.id);
  const build = await query.modifyEnd(forUpdate(transaction)).executeTakeFirst();
  const isSame =
    build?.phase === found.phase && build.changed_at === found.changed_at && build.lane_id === found.lane_id;
  return isSame ? build : undefined;
}
