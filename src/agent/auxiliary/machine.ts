import os from "node:os";
import type { Machine } from "../../build2/protocol/task-request.js";
import { UserError } from "../../platform/errors/user-error.js";
import type { Log } from "../../platform/log/log.js";
import { PrivateNetwork } from "../../sandbox/network.js";
import { type Builder, type BuildMachine, checkSecretsHidden, type OpeningProgress } from "../build/builder.js";
import { checksumOf } from "../build/checksum.js";
import type { AuxiliaryConfig } from "../config.js";

/** A service, such as a database, that the agent can start beside a build. */
export interface AuxiliaryMachine {
  readonly config: AuxiliaryConfig;
  /** How controllers know it. */
  readonly header: Machine;
}

/** One machine that a build needs. */
export interface AuxiliaryUse {
  /** The `NAME` of `build-auxiliary-NAME`, or empty. The protocol calls it the environment. */
  readonly label: string;
  readonly machine: AuxiliaryMachine;
}

export function auxiliaryMachineOf(config: AuxiliaryConfig): AuxiliaryMachine {
  // Controllers take the first component for the architecture, and match patterns against the rest.
  const name = `${os.machine()}-${config.name}`;
  const id = `${name}-${checksumOf([config.run, config.ready, config.environment]).slice(0, 12)}`;
  return { config, header: { id, name, summary: config.summary ?? config.name, role: "auxiliary" } };
}

/** Creates the machines' environments if needed, and checks that they expose no secrets and can get a network. */
export async function prepareAuxiliaries(
  builder: Builder,
  machines: readonly AuxiliaryMachine[],
  progress: OpeningProgress,
): Promise<void> {
  if (machines.length === 0) return;
  if (builder.sandbox.unsandboxed) throw new UserError("auxiliary machines need the sandbox; remove unsandboxed");
  using _trial = await PrivateNetwork.open(1, builder.sandbox);
  for (const { config } of new Set(machines)) {
    await using lease = await builder.environments.acquire(config.environment, progress);
    await checkSecretsHidden(builder, lease);
  }
}

/** A build can often make its service run code, as a database's superuser can, and so get around its own guest. */
export function warnOfSharedKernel(
  machines: readonly AuxiliaryMachine[],
  buildMachines: readonly BuildMachine[],
  log: Log,
): void {
  if (!buildMachines.some(({ environment }) => environment.isolation === "vm")) return;
  for (const { config } of new Set(machines)) {
    if (config.environment.isolation !== undefined) continue;
    const advice = 'set its environment.isolation to "vm", or to "namespaces" to accept that';
    log.warning(`builds in a guest can use the auxiliary machine ${config.name} on the host's kernel; ${advice}`);
  }
}

/** The machines that an agent offers in each task request. A controller gives one entry to only one use in a task. */
export const offeredAuxiliaries = (machines: readonly AuxiliaryMachine[]): AuxiliaryMachine[] =>
  machines.flatMap((machine) => Array<AuxiliaryMachine>(machine.config.copies).fill(machine));
