import { forKeys } from "../../platform/db/chunks.js";
import { parseRequirements } from "../planning/job-placer.js";
import type { Row } from "../tables.js";
import type { QueryContext } from "./build-states.js";
import { applyRules, selectPackages } from "./matrix.js";
import type { BuildFilter } from "./types.js";

const MAX_EXPLANATIONS = 10;
const MAX_NAMES = 5;

function listOf(names: Iterable<string>): string {
  const distinct = [...new Set(names)];
  const rest = distinct.length - MAX_NAMES;
  return distinct.slice(0, MAX_NAMES).join(", ") + (rest > 0 ? ` and ${rest} more` : "");
}

/** Explains why the selected packages have no jobs at all. */
export async function whyNothingToBuild(context: QueryContext, filter: BuildFilter): Promise<string[]> {
  if (context.buildtab.configs.length === 0) return ["The buildtab lists no configurations."];
  if (filter.tenant === undefined) return [];
  const packages = await selectPackages(context, filter.tenant, filter)
    .selectAll()
    .orderBy("id")
    .limit(MAX_EXPLANATIONS)
    .execute();
  if (packages.length === 0) return ["There are no packages to build."];

  const explanations = (await applyRules(context, filter.tenant, packages)).flatMap(({ spec, pairs }) => {
    if (pairs.length === 0) return [`${spec.name}/${spec.version}: every configuration in the buildtab is hidden.`];
    return [...new Set(pairs.flatMap(({ excluded }) => excluded ?? []))].map((reason) => {
      const configs = pairs.filter(({ excluded }) => excluded === reason).map(({ targetConfig }) => targetConfig.name);
      return `${spec.name}/${spec.version} is not built for ${listOf(configs)}: ${reason}.`;
    });
  });
  return explanations.slice(0, MAX_EXPLANATIONS);
}

function describeWanted({ buildtab }: QueryContext, lane: Row<"build_lanes">): string {
  const { isInteractive, bots, auxiliaries } = parseRequirements(lane.needs);
  const wants = [
    `a machine that matches ${buildtab.find(lane.target, lane.target_config)?.machinePattern}`,
    ...auxiliaries.map(({ config }) => `an auxiliary machine that matches ${config}`),
    ...(isInteractive ? ["interactive mode"] : []),
    ...(bots
      ? [bots.length > 0 ? "a key that the package names in build-bot" : "a build-bot key, which is not valid"]
      : []),
  ];
  return `${lane.target_config} (${lane.target}) waits for an agent with ${wants.join(", and ")}.`;
}

const lanesWithAgents = ({ database, seenSince }: QueryContext) =>
  database.selectFrom("build_queues").select("lane_id").where("seen_at", ">=", seenSince);

/** Explains what kind of agent is missing, for those of the lanes that no agent has recently been able to build. */
export async function whyNotTaken(context: QueryContext, laneIds: readonly number[]): Promise<string[]> {
  const { database, seenSince } = context;
  const unserved = database.selectFrom("build_lanes").selectAll().where("id", "not in", lanesWithAgents(context));
  const lanes = await forKeys(laneIds, (ids) => unserved.where("id", "in", ids).execute());
  if (lanes.length === 0) return [];

  const agents = await database.selectFrom("build_agents").selectAll().where("seen_at", ">=", seenSince).execute();
  const machines = agents.flatMap((agent): string[] => JSON.parse(agent.machines));
  const custom = agents.filter((agent) => agent.is_custom).map(({ name }) => name);
  return [
    agents.length === 0
      ? "No agent has asked for work lately."
      : `Agents last offered the machines ${listOf(machines)}.`,
    ...(custom.length > 0 ? [`build-bot-agent-keys lacks the key of ${listOf(custom)}.`] : []),
    ...new Set(lanes.map((lane) => describeWanted(context, lane))),
  ].slice(0, MAX_EXPLANATIONS);
}

/** Explains why new jobs are waiting in those of the lanes that do have a recently seen agent. */
export async function whyNotSeen(context: QueryContext, laneIds: readonly number[]): Promise<string[]> {
  const served = context.database.selectFrom("build_lanes").selectAll().where("id", "in", lanesWithAgents(context));
  const lanes = await forKeys(laneIds, (ids) => served.where("id", "in", ids).orderBy("id").execute());
  if (lanes.length === 0) return [];
  const configs = listOf(lanes.map((lane) => lane.target_config));
  return [`No agent has asked for the new builds of ${configs} yet: the agents are pausing, busy or stopped.`];
}

export async function explainTenant({ database }: QueryContext, id: string, total: number): Promise<string[]> {
  const tenant = await database.selectFrom("build_tenants").selectAll().where("id", "=", id).executeTakeFirst();
  if (tenant?.archive_cause === "canceled") return [`The request was canceled: ${tenant.archive_reason}`];
  if (tenant?.archive_cause === "expired") return ["The request has expired, and is no longer built."];
  if (!tenant || tenant.interactive === null || total <= 1) return [];
  return [`An interactive request must select one build. This one selects ${total}, so it is aborted.`];
}
