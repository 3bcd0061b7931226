import { type Expression, type SqlBool, sql } from "kysely";
import { compileNamePattern } from "../../build2/pattern.js";
import type { InteractiveMode, Machine, TaskRequest } from "../../build2/protocol/task-request.js";
import type { Buildtab, TargetConfig } from "../buildtab.js";
import { parseNeeds } from "../planning/lanes.js";
import type { SourceRepository } from "../planning/planner.js";
import type { BuildDatabase } from "../tables.js";
import { pickAuxiliaries } from "./auxiliaries.js";

/** An agent's request, checked and completed. */
export interface Applicant {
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
  readonly locateSection: ((section: string) => SourceRepository) | undefined;
}

/** A lane that the agent can serve, with the machines that it would use and the state of its toolchain's queue. */
export interface OfferedLane {
  readonly id: number;
  readonly config: TargetConfig;
  readonly machine: Machine;
  readonly auxiliaries: ReadonlyMap<string, Machine>;
  readonly hasArrivals: boolean;
  readonly seenAt: number;
}

export interface Offer {
  readonly applicant: Applicant;
  readonly lanes: ReadonlyMap<number, OfferedLane>;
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

function meetNeeds(applicant: Applicant, needsJson: string): Map<string, Machine> | undefined {
  const { isInteractive, bots, auxiliaries } = parseNeeds(needsJson);
  if (applicant.mode !== "both" && applicant.mode !== String(isInteractive)) return undefined;
  const isAllowed = applicant.isCustom ? bots?.includes(applicant.fingerprint ?? "") : bots === null;
  return isAllowed ? pickAuxiliaries(auxiliaries, applicant.request) : undefined;
}

export async function loadOffer(database: BuildDatabase, buildtab: Buildtab, applicant: Applicant): Promise<Offer> {
  const { toolchain, repositories, locateSection } = applicant;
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
  const machines = matchMachines(buildtab, applicant.request);
  const lanes = new Map<number, OfferedLane>();
  for (const row of rows) {
    const config = buildtab.find(row.target, row.target_config);
    const machine = config && machines.get(config);
    if (!machine || !(row.section === null ? wantsRequests : wantsSection(row.section))) continue;
    const auxiliaries = meetNeeds(applicant, row.needs);
    const hasArrivals = row.last_position > (row.admitted_through ?? 0);
    if (auxiliaries)
      lanes.set(row.id, { id: row.id, config, machine, auxiliaries, hasArrivals, seenAt: row.seen_at ?? 0 });
  }
  const wantsTenant =
    isFiltered && wantsRequests ? sql<SqlBool>`(tenant = '' or tenant in ${named})` : sql<SqlBool>`true`;
  return { applicant, lanes, wantsTenant };
}

/** Selects the agent's queues as `queue`, for a probe into each one. */
export function queuesOf({ applicant, lanes }: Offer): Expression<unknown> {
  return sql`build_queues as queue where queue.toolchain = ${applicant.toolchain}
    and queue.lane_id in (${sql.join([...lanes.keys()])})`;
}
