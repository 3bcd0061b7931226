import { type Expression, type SqlBool, sql } from "kysely";
import { compileNamePattern } from "../../build2/pattern.js";
import type { InteractiveMode, Machine, TaskRequest } from "../../build2/protocol/task-request.js";
import type { Buildtab, TargetConfig } from "../buildtab.js";
import { type AgentRequirements, parseRequirements } from "../planning/job-placer.js";
import type { TaskRepository } from "../planning/planner.js";
import type { BuildDatabase } from "../tables.js";
import { pickAuxiliaries } from "./auxiliaries.js";

/** Upstream gives the type `ci` to every CI request that no other service has started. */
const SERVICE_TYPE = sql<string>`coalesce(service_type, 'ci')`;

/** An agent's task request after validation, with the limits that its URL sets. */
export interface CheckedTaskRequest {
  readonly request: TaskRequest;
  readonly toolchain: string;
  readonly mode: InteractiveMode;
  readonly login: string | undefined;
  /** The fingerprint of the agent's key, or `undefined` if agents need not authenticate. */
  readonly fingerprint: string | undefined;
  /** Whether the key is unknown to the operator. Such a custom bot builds only packages that name its key. */
  readonly isCustom: boolean;
  /** Whether a repository's credentials go into the task's location, where no proof of a key guards them. */
  readonly credentialsInTask: boolean;
  /** The canonical names of the repositories that the agent builds from. An empty list means all of them. */
  readonly repositories: readonly string[];
  /** The service types whose CI requests the agent builds. `undefined` means all. */
  readonly serviceTypes: readonly string[] | undefined;
  /** The server's root URL as the agent sees it. */
  readonly site: string;
  /** Whether the agent is on the server's machine, with no proxy in between. */
  readonly isLocal: boolean;
  /** Returns the location of a section of the published packages. It is `undefined` if the agent gets none of those. */
  readonly locateSection: ((section: string) => TaskRepository) | undefined;
}

/** A lane whose jobs the agent can build, with the machines that it would use for them. */
export interface UsableLane {
  readonly id: number;
  readonly config: TargetConfig;
  readonly machine: Machine;
  readonly auxiliaries: ReadonlyMap<string, Machine>;
  readonly isInteractive: boolean;
  readonly hasNewJobs: boolean;
  readonly seenAt: number;
}

/** Which of the queued jobs one agent is able and willing to build. */
export interface AgentCapabilities extends CheckedTaskRequest {
  readonly lanes: ReadonlyMap<number, UsableLane>;
  /** An SQL condition that is true if the agent accepts jobs of the row's `tenant`. */
  readonly wantsTenant: Expression<SqlBool>;
}

/** Pairs each target configuration with the agent's first machine that matches its pattern. */
function matchMachines(buildtab: Buildtab, { machines }: TaskRequest): Map<TargetConfig, Machine> {
  const matched = new Map<TargetConfig, Machine>();
  for (const config of buildtab.configs) {
    const matches = compileNamePattern(config.machinePattern);
    const machine = machines.find(({ name, role }) => role !== "auxiliary" && matches(name));
    if (machine) matched.set(config, machine);
  }
  return matched;
}

/** Returns the auxiliary machines to use, or `undefined` if the agent does not meet a lane's requirements. */
function matchRequirements(agent: CheckedTaskRequest, needs: AgentRequirements): Map<string, Machine> | undefined {
  const { isInteractive, bots, auxiliaries } = needs;
  if (agent.mode !== "both" && agent.mode !== String(isInteractive)) return undefined;
  const isAllowed = agent.isCustom ? bots?.includes(agent.fingerprint ?? "") : bots === null;
  return isAllowed ? pickAuxiliaries(auxiliaries, agent.request) : undefined;
}

export async function loadCapabilities(
  database: BuildDatabase,
  buildtab: Buildtab,
  agent: CheckedTaskRequest,
): Promise<AgentCapabilities> {
  const { toolchain, repositories, serviceTypes, locateSection } = agent;
  const isFiltered = repositories.length > 0;
  const named = database
    .selectFrom("build_tenants")
    .select("id")
    .where("archived_at", "is", null)
    .where("id", "!=", "")
    .$if(isFiltered, (query) => query.where("repository_name", "in", repositories))
    .$if(serviceTypes !== undefined, (query) => query.where(SERVICE_TYPE, "in", serviceTypes ?? []));
  const limitsTenants = isFiltered || serviceTypes !== undefined;
  const wantsRequests = !limitsTenants || (await named.limit(1).execute()).length > 0;
  const wantsSection = (section: string): boolean =>
    locateSection !== undefined && (!isFiltered || repositories.includes(locateSection(section).name));

  const rows = await database
    .selectFrom("build_lanes")
    .leftJoin("build_queues", (join) => join.onRef("lane_id", "=", "id").on("toolchain", "=", toolchain))
    .select(["id", "target", "target_config", "section", "needs", "last_position", "admitted_through", "seen_at"])
    .execute();
  const machines = matchMachines(buildtab, agent.request);
  const lanes = new Map<number, UsableLane>();
  for (const row of rows) {
    const config = buildtab.find(row.target, row.target_config);
    const machine = config && machines.get(config);
    if (!machine || !(row.section === null ? wantsRequests : wantsSection(row.section))) continue;
    const needs = parseRequirements(row.needs);
    const auxiliaries = matchRequirements(agent, needs);
    const hasNewJobs = row.last_position > (row.admitted_through ?? 0);
    const lane = { id: row.id, config, machine, isInteractive: needs.isInteractive, hasNewJobs };
    if (auxiliaries) lanes.set(row.id, { ...lane, auxiliaries, seenAt: row.seen_at ?? 0 });
  }
  const wantsTenant =
    limitsTenants && wantsRequests ? sql<SqlBool>`(tenant = '' or tenant in ${named})` : sql<SqlBool>`true`;
  return { ...agent, lanes, wantsTenant };
}

/** An SQL `from` and `where` fragment that selects the agent's rows of `build_queues` under the alias `queue`. */
export function queuesOf({ toolchain, lanes }: AgentCapabilities): Expression<unknown> {
  return sql`build_queues as queue where queue.toolchain = ${toolchain}
    and queue.lane_id in (${sql.join([...lanes.keys()])})`;
}
