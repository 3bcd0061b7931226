import { sql } from "kysely";
import { STATUSES, worstOf } from "../../build2/protocol/status.js";
import { allBuilds, type BuildStateRow, type QueryContext } from "./build-states.js";
import { explainTenant, whyNothingToBuild, whyNotSeen, whyNotTaken } from "./explanations.js";
import type { BuildFilter, Counts, Summary } from "./types.js";

type CountedGroup = Pick<BuildStateRow, "state" | "status" | "is_forced" | "lane_id"> & {
  readonly count: number /** How many of them a toolchain has seen. */;
  readonly seen: number;
};

function countedAs({ state, status, is_forced }: CountedGroup): keyof Counts {
  if (state !== "built") return state;
  return is_forced ? "queued" : (STATUSES[status] ?? "queued");
}

export async function summarize(context: QueryContext, filter: BuildFilter): Promise<Summary> {
  const { rows: groups } = await sql<CountedGroup>`
    select state, status, is_forced, lane_id, count(*) as count, count(toolchain) as seen
    from (${allBuilds(context, filter)}) as cell
    group by state, status, is_forced, lane_id`.execute(context.database);

  const counts = { queued: 0, building: 0, success: 0, warning: 0, error: 0, abort: 0, abnormal: 0, canceled: 0 };
  for (const group of groups) counts[countedAs(group)] += group.count;
  const total = groups.reduce((sum, { count }) => sum + count, 0);
  const waiting = groups.filter((group) => countedAs(group) === "queued");
  const waitingLanes = waiting.map((group) => group.lane_id);
  const unseenLanes = waiting.filter(({ seen, count }) => seen < count).map((group) => group.lane_id);
  return {
    counts,
    total,
    isFinished: counts.queued + counts.building === 0,
    worst: worstOf(groups.flatMap(({ status }) => STATUSES[status] ?? [])),
    notes: [
      ...(filter.tenant ? await explainTenant(context, filter.tenant, total) : []),
      ...(total === 0 ? await whyNothingToBuild(context, filter) : await whyNotTaken(context, waitingLanes)),
      ...(await whyNotSeen(context, unseenLanes)),
    ],
  };
}
