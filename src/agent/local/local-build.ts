import { randomUUID } from "node:crypto";
import { readdir, realpath } from "node:fs/promises";
import os from "node:os";
import path from "node:path";
import { canonicalTarget } from "../../build2/target.js";
import { isWithin } from "../../fsops/is-within.js";
import { unlessMissing } from "../../fsops/system-error.js";
import { UserError } from "../../platform/errors/user-error.js";
import type { Log } from "../../platform/log/log.js";
import { AllowList } from "../../platform/net/allow-list.js";
import { identify, liveness } from "../../platform/process/identity.js";
import { removeTree } from "../../sandbox/remove-tree.js";
import { auxiliaryMachineOf, prepareAuxiliaries, warnOfSharedKernel } from "../auxiliary/machine.js";
import { checkBreakpoint } from "../build/build.js";
import { openBuilder, openMachine } from "../build/builder.js";
import { BuildWorkspace } from "../build/workspace.js";
import {
  type AgentConfig,
  agentDirectory,
  type ConfigOptions,
  keyFileOf,
  type MachineConfig,
  mebibytes,
} from "../config.js";
import { Repositories } from "../packages/repositories.js";
import { type ConfigurationOptions, setUpPackages } from "./configurations.js";
import { fetchPlan } from "./fetch-plan.js";
import { Output } from "./output.js";
import type { PackageChoice, Plan } from "./plan.js";
import { Projects } from "./projects.js";
import { type PackageResult, Progress } from "./report.js";
import { buildPlan } from "./run.js";

export interface LocalOptions extends PackageChoice, ConfigOptions, ConfigurationOptions {
  readonly output: string;
  readonly machine?: string;
  readonly target?: string;
  readonly interactive?: string;
  readonly failFast?: boolean;
  readonly keep?: boolean;
  readonly verbose?: boolean;
}

/** Makes the project reader, hiding keys, state and earlier output that may lie inside a project from its builds. */
export async function openProjects(config: AgentConfig, options: LocalOptions): Promise<Projects> {
  const state = [agentDirectory(config), path.join(config["state-dir"], "environments")];
  const own = [keyFileOf(config), config["signing-key"], options.config, ...state, options.output];
  const existing = await Promise.all(own.map((file) => file && unlessMissing(realpath(file))));
  const here = await realpath(".");
  const hidden = existing.flatMap((file) => (file && !isWithin(here, file) ? [file] : []));
  return new Projects(hidden, mebibytes(config.limits["source-mib"]));
}

/** Picks the machine. Its recipe defaults to `bpkg` if all packages have a buildfile, and otherwise to `make`. */
function chooseMachine({ machine: machines }: AgentConfig, name: string | undefined, plan: Plan): MachineConfig {
  const machine = name === undefined ? machines[0] : machines.find((each) => each.name === name);
  if (!machine) throw new UserError(`no [[machine]] of the configuration has the name ${name}`);
  const isBuild2 = plan.projects.every(({ files, packages }) =>
    packages
      .filter((each) => plan.packages.includes(each))
      .every(({ subdirectory }) =>
        ["buildfile", "build2file"].some((file) => files.includes(path.join(subdirectory, file))),
      ),
  );
  return { ...machine, recipe: machine.recipe ?? (isBuild2 ? "bpkg" : "make") };
}

/** Creates a workspace named after this process, and removes the workspaces of runs that were killed. */
async function openWorkspace(directory: string, keep: boolean): Promise<BuildWorkspace> {
  for (const name of (await unlessMissing(readdir(directory))) ?? []) {
    if (liveness(name) === "ended") await removeTree(path.join(directory, name));
  }
  const workspace = new BuildWorkspace(
    path.join(directory, (!keep && identify(process.pid)) || `kept-${randomUUID()}`),
  );
  await workspace.create();
  return workspace;
}

export async function runLocalBuild(
  config: AgentConfig,
  options: LocalOptions,
  plan: Plan,
  log: Log,
  signal: AbortSignal,
): Promise<PackageResult[]> {
  const target = canonicalTarget(options.target ?? `${os.machine()}-linux-gnu`);
  if (!target) throw new UserError(`invalid target ${options.target}; expected a triplet such as x86_64-linux-gnu`);
  const setups = setUpPackages(plan, options, config.auxiliary.map(auxiliaryMachineOf), log);
  const builder = await openBuilder(config, log);
  const onOutput = (chunk: Buffer): unknown => process.stderr.write(chunk);
  const machine = await openMachine(builder, chooseMachine(config, options.machine, plan), { signal, onOutput });
  checkBreakpoint(options.interactive, machine.recipe);
  const auxiliaries = [...setups.values()].flatMap((setup) => setup.auxiliaries.map((use) => use.machine));
  await prepareAuxiliaries(builder, auxiliaries, { signal, onOutput });
  warnOfSharedKernel(auxiliaries, [machine], log);
  const output = new Output(path.resolve(options.output));
  await output.create();

  const workspace = await openWorkspace(path.join(agentDirectory(config), "local"), options.keep ?? false);
  try {
    log.info(`building with ${machine.recipe.name}: ${plan.packages.map(({ manifest }) => manifest.name).join(", ")}`);
    const allowList = new AllowList(config.allow.length > 0 ? config.allow : ["*"]);
    const { controllers, logins, mirrors, limits } = config;
    const policy = { allowList, logins: [...controllers, ...logins, ...mirrors], mirrors, limits };
    await using repositories = new Repositories(policy, workspace, signal);
    const fetched = await fetchPlan({ plan, recipe: machine.recipe, setups, repositories, workspace });
    const common = { builder, machine, workspace, target, breakpoint: options.interactive, signal };
    const progress = new Progress(plan.packages.length, options.verbose ?? false);
    const results = await buildPlan({
      plan,
      setups,
      fetched,
      common,
      output,
      progress,
      failFast: options.failFast ?? false,
    });
    if (results.some(({ artifact }) => artifact)) log.info(`artifacts are signed with ${builder.signingKeyFile}`);
    return results;
  } finally {
    if (options.keep) log.info(`the sources and work directory are kept in ${workspace.directory}`);
    else await workspace.remove();
  }
}
