import { type EnvironmentDefinition, MAX_CPUS } from "../../sandbox/environments/definition.js";
import type { EnvironmentLease } from "../../sandbox/environments/lease.js";
import type { RunControls, Sandbox, SandboxResult } from "../../sandbox/options.js";
import { runSandboxed } from "../../sandbox/run.js";
import type { IsolationRecord } from "../signing/provenance.js";
import { BYTES_PER_JOB, type CoreShare } from "./cores.js";

/** The memory of a guest with few processors, in jobs. */
const LEAST_JOBS = 2;

/** Gives a build's guest its share of the cores and memory for as many jobs, unless the configuration has its own. */
export function withGuestSize(environment: EnvironmentDefinition, share: CoreShare, { limits }: Sandbox) {
  if (environment.isolation !== "vm") return environment;
  const cpus = Math.min(share.nextStep(environment.vm?.cpus), MAX_CPUS);
  const memory = limits?.memoryBytes || Math.max(cpus, LEAST_JOBS) * BYTES_PER_JOB;
  return { ...environment, vm: { memory, ...environment.vm, cpus } };
}

/**
 * Runs one of the agent's own questions about an environment. It involves no package's code, and a guest would see the
 * same files, so it runs in namespaces and saves starting one.
 */
export function askEnvironment(
  lease: EnvironmentLease,
  command: readonly string[],
  options: Sandbox & RunControls,
): Promise<SandboxResult> {
  return lease.guest
    ? runSandboxed(command, { ...lease.sandbox(options), guest: undefined })
    : lease.run(command, options);
}

/** What of a guest can change a build's result. The list is empty for namespaces. */
export const guestIdentity = ({ guest }: EnvironmentLease): unknown[] =>
  guest ? [guest.kernel, guest.isRoot, guest.modules] : [];

export function isolationOf({ guest }: EnvironmentLease, { unsandboxed }: Sandbox): IsolationRecord {
  if (!guest) return { isolation: unsandboxed ? "none" : "namespaces" };
  const kernel = { name: guest.kernel.release, digest: { sha256: guest.kernel.sha256 } };
  return { isolation: "vm", guest: { kernel, root: guest.isRoot } };
}
