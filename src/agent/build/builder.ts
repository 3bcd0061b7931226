import type { KeyObject } from "node:crypto";
import { realpathSync } from "node:fs";
import os from "node:os";
import path from "node:path";
import { isWithin } from "../../fsops/is-within.js";
import { UserError } from "../../platform/errors/user-error.js";
import type { Log } from "../../platform/log/log.js";
import { findProgram } from "../../platform/process/find-program.js";
import type { EnvironmentDefinition } from "../../sandbox/environments/definition.js";
import { Environments } from "../../sandbox/environments/environments.js";
import type { EnvironmentLease } from "../../sandbox/environments/lease.js";
import type { GuestSettings, Sandbox } from "../../sandbox/options.js";
import { requireSandbox } from "../../sandbox/probe.js";
import { currentUser, lookUpUser } from "../../sandbox/user.js";
import { type Compilers, findCompilers } from "../cache/compilers.js";
import { type AgentConfig, type BuildLimits, keyFileOf, type MachineConfig, mebibytes } from "../config.js";
import { loadRecipe, type Recipe } from "../recipe/recipe.js";
import { readOrCreateKey, readPrivateKey } from "../signing/keys.js";
import { Cores } from "./cores.js";
import { type EnvironmentInfo, inspectEnvironment } from "./environment-info.js";
import { askEnvironment } from "./guest.js";

/** The keys, sandbox and limits that all builds of one agent, or of one `brep build`, share. */
export interface Builder {
  readonly name: string;
  readonly environments: Environments;
  readonly sandbox: Sandbox;
  readonly limits: BuildLimits;
  /** How many parallel jobs a step may use. In a running build, a step reads this once, as it starts. */
  readonly jobs: number;
  readonly cores: Cores;
  readonly breakpointSeconds: number;
  readonly keyFile: string;
  readonly key: KeyObject;
  readonly signingKeyFile: string;
  readonly signingKey: KeyObject;
  /** Files and directories that no build may see. */
  readonly secrets: readonly string[];
}

/** A recipe together with the environment that it runs in. The build protocol calls this a machine. */
export interface BuildMachine {
  readonly recipe: Recipe;
  readonly environment: EnvironmentDefinition;
  readonly network: boolean;
  /** The environment's system and tools at the time when the machine was opened. */
  readonly environmentInfo: EnvironmentInfo;
  /** The guest's kernel at that time, if builds run in a guest. */
  readonly kernel: GuestSettings["kernel"] | undefined;
  /** What could be cached at that time, or why nothing could. */
  readonly compilers: Compilers | string;
}

/** Loads the keys and checks the sandbox. */
export async function openBuilder(config: AgentConfig, log: Log): Promise<Builder> {
  const { limits, unsandboxed } = config;
  const user = config.user === undefined ? undefined : await lookUpUser(config.user);
  if (unsandboxed && user && user.uid !== currentUser().uid) {
    // The work directory is inside the private state directory, which another user can reach only by a sandbox mount.
    throw new UserError(`builds cannot run unsandboxed as ${config.user}; remove user, or start brep as that user`);
  }
  await requireSandbox({ user, unsandboxed }, "--unsandboxed");
  if (unsandboxed) log.warning("builds run with no isolation: they can read the keys and reach the network");

  const keyFile = keyFileOf(config);
  const key = await (config.key ? readPrivateKey(keyFile) : readOrCreateKey(keyFile));
  const signingKeyFile = config["signing-key"] ?? keyFile;
  const signingKey = await readPrivateKey(signingKeyFile);
  const directory = path.join(config["state-dir"], "environments");
  const sandboxLimits = {
    outputBytes: mebibytes(limits["output-mib"]),
    memoryBytes: mebibytes(limits["memory-mib"] ?? 0),
    diskBytes: mebibytes(limits["disk-mib"]),
    processes: limits.processes,
  };
  const cores = new Cores(config);
  return {
    name: config.name,
    environments: new Environments({ directory, log, keep: config["keep-environments"] }),
    sandbox: { user, unsandboxed, limits: sandboxLimits },
    limits,
    jobs: cores.leastJobs,
    cores,
    breakpointSeconds: config["interactive-seconds"],
    keyFile,
    key,
    signingKeyFile,
    signingKey,
    secrets: [keyFile, signingKeyFile, config.secretFile].flatMap((file) => (file ? realpathSync(file) : [])),
  };
}

/**
 * Finds the installation directories, such as `/opt/toolchain`, of the recipe's tools that are on `PATH` but outside
 * `/usr`. Builds will see these, so any that holds secrets or the user's `~/.local` is left out.
 */
function toolDirectories(recipe: Recipe, secrets: readonly string[]): string[] {
  const programs = Object.keys(recipe.tools).flatMap((name) => findProgram(name) ?? []);
  const bins = programs.map((program) => path.dirname(realpathSync(program)));
  const prefixes = bins.filter((bin) => path.basename(bin) === "bin" && !isWithin(bin, "/usr")).map(path.dirname);
  const closed = [...secrets, path.join(os.homedir(), ".local")];
  return [...new Set(prefixes)].filter((prefix) => !closed.some((file) => isWithin(file, prefix)));
}

/** Cancels the making of an environment, and receives the output of its scripts. */
export interface OpeningProgress {
  readonly signal: AbortSignal;
  onOutput(chunk: Buffer): void;
}

export async function checkSecretsHidden(builder: Builder, lease: EnvironmentLease): Promise<void> {
  for (const secret of builder.sandbox.unsandboxed ? [] : new Set(builder.secrets)) {
    const { exitCode } = await askEnvironment(lease, ["/bin/sh", "-c", '[ -e "$0" ]', secret], builder.sandbox);
    if (exitCode === 0) throw new UserError(`${secret} is in a directory that builds can see; keep secrets elsewhere`);
  }
}

/**
 * Creates a machine's environment if needed, and checks that it has the recipe's tools and exposes no secrets. Only with
 * `triesGuest` does it start the machine's guest, if it has one.
 */
export async function openMachine(
  builder: Builder,
  config: MachineConfig,
  progress: OpeningProgress,
  { triesGuest = false } = {},
): Promise<BuildMachine> {
  if (builder.sandbox.unsandboxed && config.environment.isolation === "vm") {
    throw new UserError("builds cannot run both unsandboxed and in a guest");
  }
  const recipe = await loadRecipe(config.recipe ?? "bpkg");
  const isHost = config.environment.url === undefined;
  const tools = config.environment.tools ?? (isHost ? toolDirectories(recipe, builder.secrets) : undefined);
  const environment = { ...config.environment, tools };
  await using lease = await builder.environments.acquire(environment, progress);
  await checkSecretsHidden(builder, lease);
  const environmentInfo = await inspectEnvironment(lease, builder.sandbox, recipe).catch((error) => {
    if (!(error instanceof UserError)) throw error;
    const advice = "Install it, list its directory under the environment's tools, or choose another --recipe.";
    throw new UserError(`${error.message}\n${advice}`);
  });
  const compilers = await findCompilers(lease, builder.sandbox);
  if (triesGuest && lease.guest) {
    const { failure } = await lease.run(["/bin/sh", "-c", ":"], { ...builder.sandbox, signal: progress.signal });
    progress.signal.throwIfAborted();
    if (failure) throw new UserError(`an empty command in the guest ${failure}`);
  }
  return { recipe, environment, network: config.network, environmentInfo, kernel: lease.guest?.kernel, compilers };
}
