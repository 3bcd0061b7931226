import { type Expression, type SqlBool, sql } from "kysely";
import { compileNamePattern } from "../../build2/pattern.js";
import type { InteractiveMode, Machine, TaskRequest } from "../../build2/protocol/task-request.js";
import type { Buildtab, TargetConfig } from "../buildtab.js";
import { parseRequirements } from "../planning/job-placer.js";
import type { TaskRepository } from "../planning/planner.js";
import type { BuildDatabase } from "../tables.js";
import { pickAuxiliaries } from "./auxiliaries.js";

/** An agent's request, checked and completed. */
export interface CheckedTaskRequest {
  readonly request: TaskRequest;
  readonly toolchain: string;
  readonly mode: InteractiveMode;
  readonly login: string | undefined;
  /** Set where agents authenticate. */
  readonly fingerprint: string | undefined;
  /** Its key is not among the operator's. */
  readonly isCustom: boolean;
  /** Canonical names; empty for all. */
  readonly repositories: readonly string[];
  /** Where this agent finds a section of the published packages. Absent if this server publishes none. */
  readonly locateSection: ((section: string) => TaskRepository) | undefined;
}

/** A lane that the agent can serve, with the machines that it would use and the state of its toolchain's queue. */
export interface UsableLane {
  readonly id: number;
  readonly config: TargetConfig;
  readonly machine: Machine;
  readonly auxiliaries: ReadonlyMap<string, Machine>;
  readonly hasNewJobs: boolean;
  readonly seenAt: number;
}

export interface AgentCapabilities {
  readonly checked: CheckedTaskRequest;
  readonly lanes: ReadonlyMap<number, UsableLane>;
  /** Holds for a row whose `tenant` the agent wants. */
  readonly wantsTenant: Expression<SqlBool>;
}

/** Each configuration takes the first machine that matches it. */
function matchMachines(buildtab: Buildtab, { machines }: TaskRequest): Map<TargetConfig, Machine> {
  const matched = new Map<TargetConfig, Machine>();
  for (const config of buildtab.configs) {
    const matches = compileNamePattern(config.machinePattern);
    const machine = machines.find(({ name, role }) => role !== "auxiliary" && matches(name));
    if (machine) matched.set(config, machine);
  }
  return matched;
}

function matchRequirements(checked: CheckedTaskRequest, needsJson: string): Map<string, Machine> | undefined {
  const { isInteractive, bots, auxiliaries } = parseRequirements(needsJson);
  if (checked.mode !== "both" && checked.mode !== String(isInteractive)) return undefined;
  const isAllowed = checked.isCustom ? bots?.includes(checked.fingerprint ?? "") : bots === null;
  return isAllowed ? pickAuxiliaries(auxiliaries, checked.request) : undefined;
}

export async function loadCapabilities(
  database: BuildDatabase,
  buildtab: Buildtab,
  checked: CheckedTaskRequest,
): Promise<AgentCapabilities> {
  const { toolchain, repositories, locateSection } = checked;
  const isFiltered = repositories.length > 0;
  const named = database
    .selectFrom("build_tenants")
    .select("id")
    .where("repository_name", "in", repositories)
    .where("archived_at", "is", null);
  const wantsRequests = !isFiltered || (await named.limit(1).execute()).length > 0;
  const wantsSection = (section: string): boolean =>
    locateSection !== undefined && (!isFiltered || repositories.includes(locateSection(section).name));

  const rows = await database
    .selectFrom("build_lanes")
    .leftJoin("build_queues", (join) => join.onRef("lane_id", "=", "id").on("toolchain", "=", toolchain))
    .select(["id", "target", "target_config", "section", "needs", "last_position", "admitted_through", "seen_at"])
    .execute();
  const machines = matchMachines(buildtab, checked.request);
  const lanes = new Map<number, UsableLane>();
  for (const row of rows) {
    const config = buildtab.find(row.target, row.target_config);
    const machine = config && machines.get(config);
    if (!machine || !(row.section === null ? wantsRequests : wantsSection(row.section))) continue;
    const auxiliaries = matchRequirements(checked, row.needs);
    const hasNewJobs = row.last_position > (row.admitted_through ?? 0);
    if (auxiliaries)
      lanes.set(row.id, { id: row.id, config, machine, auxiliaries, hasNewJobs, seenAt: row.seen_at ?? 0 });
  }
  const wantsTenant =
    isFiltered && wantsRequests ? sql<SqlBool>`(tenant = '' or tenant in ${named})` : sql<SqlBool>`true`;
  return { checked, lanes, wantsTenant };
}

/** Selects the agent's queues as `queue`, for a probe into each one. */
export function queuesOf({ checked, lanes }: AgentCapabilities): Expression<unknown> {
  return sql`build_queues as queue where queue.toolchain = ${checked.toolchain}
    and queue.lane_id in (${sql.join([...lanes.keys()])})`;
}
