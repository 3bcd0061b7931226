import { ifValid } from "../../build2/error.js";
import { parseLocation, withFragment } from "../../build2/location.js";
import type { Task } from "../../build2/protocol/task.js";
import type { CacheAccess } from "../../build2/protocol/task-headers.js";
import type { Machine } from "../../build2/protocol/task-request.js";
import { parseRefFilters } from "../../build2/ref-filter.js";
import { sha256 } from "../../fsops/sha256.js";
import { joinCredentials } from "../../platform/net/credentials.js";
import type { TaskRepository } from "../planning/planner.js";
import type { BuildSelector } from "../planning/selector.js";
import { loadTests, relationsOf } from "../planning/test-relations.js";
import type { MachineInfo } from "../queries/types.js";
import type { Attempt, JobRecord } from "../records.js";
import { openSession, type RunningBuild, type Signer } from "../sessions.js";
import { type BuildDatabase, NO_STATUS, type Row } from "../tables.js";
import { noteChange } from "../tenants.js";
import type { CheckedTaskRequest, UsableLane } from "./capabilities.js";

/** A longer name is not passed on, because a proxy may refuse a long header. */
const MAX_BRANCH_LENGTH = 255;

/** A task that has been given to an agent. */
export interface AssignedTask {
  readonly build: RunningBuild;
  readonly session: string;
  readonly challenge: string | undefined;
  readonly agentChecksum: string | undefined;
  readonly task: Task;
  readonly cacheAccess: CacheAccess;
  readonly branch: string | undefined;
  /** Whether the code comes from a fork. */
  readonly isUntrusted: boolean;
  /** Whether the repository has credentials that the task leaves out. */
  readonly lacksCredentials: boolean;
}

/** A job, and the agent that is to build it. */
interface JobAssignment {
  readonly agent: CheckedTaskRequest;
  readonly lane: UsableLane;
  readonly tenant: Row<"build_tenants">;
  readonly job: JobRecord;
  /** The locked row of the existing build, when a lost task is handed out again or a build is repeated. */
  readonly previous?: Row<"builds">;
  /** If the last real build was at or before this time, the agent may not skip the rebuild. */
  readonly hardCutoff?: number | undefined;
}

/** Where agents have no keys, only an agent on the server's own machine gets the pass for the git relay. */
const hasCredentialsInTask = ({ agent, tenant }: JobAssignment): boolean =>
  agent.credentialsInTask || (tenant.relay_path !== null && agent.fingerprint === undefined && agent.isLocal);

function repositoryOf(assignment: JobAssignment): TaskRepository {
  const { agent, tenant, job } = assignment;
  if (job.section !== null && agent.locateSection) return agent.locateSection(job.section);
  const { repository_type: type, repository_name: name, fingerprint } = tenant;
  const url = tenant.relay_path === null ? tenant.repository_url : agent.site + tenant.relay_path;
  if (url === null || type === null || name === null) throw new Error(`the tenant '${tenant.id}' has no repository`);
  const { pinnedFragment } = job.spec;
  const pinned = pinnedFragment === undefined ? url : withFragment(parseLocation(url, "git"), pinnedFragment).text;
  const credentials = hasCredentialsInTask(assignment) ? (tenant.repository_credentials ?? undefined) : undefined;
  return { url: joinCredentials(pinned, credentials), type, name, fingerprint: fingerprint ?? undefined };
}

function signerOf({ agent: { fingerprint, isCustom }, job }: JobAssignment): Signer | undefined {
  if (fingerprint === undefined) return undefined;
  const bot = isCustom ? job.packageConfig.bots.find((bot) => bot.fingerprint === fingerprint) : undefined;
  return { fingerprint, customKey: bot?.key };
}

/** A change in this checksum makes a rebuild mandatory. It omits auxiliary machines, which are picked at random. */
function setupChecksum({ config, machine }: UsableLane): string {
  return sha256(JSON.stringify([machine.id, config.environment, config.arguments, config.warningRegexes]));
}

/** A forced or hard rebuild is there to show what a build from nothing does. A fork's code is a stranger's. */
function cacheAccessOf({ tenant, previous, hardCutoff = -1 }: JobAssignment): CacheAccess {
  const isHard = previous && previous.status !== NO_STATUS && previous.hard_at <= hardCutoff;
  if (isHard || previous?.is_forced) return "none";
  return tenant.is_untrusted ? "read" : "write";
}

function branchOf({ tenant: { repository_url: url, repository_type: type } }: JobAssignment): string | undefined {
  if (url === null || type !== "git") return undefined;
  // A stored location that this release would refuse must not hold up the queue.
  const filters = ifValid(() => parseRefFilters(parseLocation(url, type).fragment));
  const name = filters?.length === 1 ? filters[0]?.name : undefined;
  return name !== undefined && name.length <= MAX_BRANCH_LENGTH ? name : undefined;
}

/** Marks the build as running. If the agent may skip an unchanged rebuild, resolves to its checksum from last time. */
async function markRunning(transaction: BuildDatabase, assignment: JobAssignment): Promise<string | undefined> {
  const { agent, lane, tenant, job, previous, hardCutoff = -1 } = assignment;
  const describe = ({ name, summary }: Machine): MachineInfo => ({ name, summary });
  const attempt: Attempt = {
    machine: describe(lane.machine),
    auxiliaryMachines: [...lane.auxiliaries.values()].map(describe),
    login: tenant.interactive === null ? undefined : agent.login,
  };
  const setup_checksum = setupChecksum(lane);
  const maySkip = previous?.setup_checksum === setup_checksum && !previous.is_forced && previous.hard_at > hardCutoff;
  const running = {
    phase: "building",
    changed_at: Date.now(),
    attempt: JSON.stringify(attempt),
    setup_checksum,
    agent_checksum: maySkip ? previous.agent_checksum : null,
  } as const;

  if (previous) await transaction.updateTable("builds").set(running).where("id", "=", previous.id).execute();
  else {
    const place = { job_id: job.id, tenant: tenant.id, toolchain: agent.toolchain, lane_id: lane.id };
    const unbuilt = { is_forced: 0, status: NO_STATUS, soft_at: 0, hard_at: 0 };
    await transaction
      .insertInto("builds")
      .values({ ...place, ...unbuilt, ...running })
      .execute();
  }
  return running.agent_checksum ?? undefined;
}

async function taskOf(transaction: BuildDatabase, selector: BuildSelector, assignment: JobAssignment): Promise<Task> {
  const { lane, tenant, previous } = assignment;
  const { spec, packageConfig } = assignment.job;
  const { config } = lane;
  const { url, type, fingerprint } = repositoryOf(assignment);
  const relations = relationsOf(await loadTests(transaction, tenant.id, [spec]));
  return {
    name: spec.name,
    version: spec.version,
    repositoryUrl: url,
    repositoryType: type,
    trust: fingerprint === undefined ? [] : [fingerprint],
    requires: spec.requires,
    tests: selector.testsAndAuxiliariesOf(spec, { packageConfig, targetConfig: config }, relations).tests,
    dependencyChecksum: previous?.dependency_checksum ?? undefined,
    machine: lane.machine.name,
    auxiliaryMachines: [...lane.auxiliaries].map(([environment, { name }]) => ({ environment, name })),
    target: config.target,
    environment: config.environment,
    targetConfig: config.arguments,
    packageConfig: packageConfig.arguments,
    host: selector.buildtab.belongs(config, spec.name.startsWith("libbuild2-") ? "build2" : "host"),
    warningRegexes: config.warningRegexes,
    interactive: tenant.interactive ?? undefined,
    workerChecksum: previous?.worker_checksum ?? undefined,
  };
}

/** Records that the agent builds the job, which ends the session of any agent that had it before. */
export async function assignTask(
  transaction: BuildDatabase,
  selector: BuildSelector,
  assignment: JobAssignment,
): Promise<AssignedTask> {
  const { tenant, job, lane } = assignment;
  const agentChecksum = await markRunning(transaction, assignment);
  if (tenant.service_type !== null) await noteChange(transaction, tenant.id);
  const build: RunningBuild = {
    ...job.key,
    project: job.spec.project,
    repositoryName: repositoryOf(assignment).name,
    machineName: lane.machine.name,
    machineSummary: lane.machine.summary,
  };
  const lacksCredentials = tenant.repository_credentials !== null && !hasCredentialsInTask(assignment);
  const { session, challenge } = await openSession(transaction, build, signerOf(assignment), { lacksCredentials });
  const task = await taskOf(transaction, selector, assignment);
  const caching = { cacheAccess: cacheAccessOf(assignment), branch: branchOf(assignment) };
  const isUntrusted = tenant.is_untrusted === 1;
  return { build, session, challenge, agentChecksum, task, ...caching, isUntrusted, lacksCredentials };
}
