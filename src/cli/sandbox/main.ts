import { constants } from "node:os";
import path from "node:path";
import { defaultStateDirectory } from "../../config/options/server.js";
import { UserError } from "../../platform/errors/user-error.js";
import { Log } from "../../platform/log/log.js";
import { escapeControls } from "../../platform/log/sinks.js";
import { Environments } from "../../sandbox/environments/environments.js";
import type { EnvironmentLease } from "../../sandbox/environments/lease.js";
import { enterSandbox, releaseSandbox } from "../../sandbox/hold.js";
import { IdMapping } from "../../sandbox/id-mapping.js";
import { makeMemoryGroup } from "../../sandbox/memory-group.js";
import type { RunControls, Sandbox, SandboxResult } from "../../sandbox/options.js";
import { requireSandbox } from "../../sandbox/probe.js";
import { whyNoGuest } from "../../sandbox/vm/probe.js";
import { hasKvm } from "../../sandbox/vm/qemu.js";
import { definitionOf, type SandboxFlags, sandboxOf, variablesOf } from "./flags.js";

const TIMED_OUT = 124;
const GRACE_SECONDS = 5;
const SHELL = ["/bin/sh", "-c", "command -v bash >/dev/null && exec bash; exec sh"];
/** A guest has no terminal, so the shell is told that a person is there, and leaves editing to the host's terminal. */
const GUEST_SHELL = ["/bin/sh", "-c", "command -v bash >/dev/null && exec bash --noediting -i; exec sh -i"];

const say = (message: string): void => console.error(`brep sandbox: ${escapeControls(message)}`);

function environmentsOf({ store }: SandboxFlags): Environments {
  const directory = store ?? path.join(defaultStateDirectory(), "environments");
  // An agent may share the store, and only it knows how many environments to keep. So only `--collect` removes any.
  return new Environments({ directory, keep: Number.POSITIVE_INFINITY, log: new Log(({ message }) => say(message)) });
}

async function check(): Promise<void> {
  await requireSandbox({}, "--unsandboxed");
  using group = makeMemoryGroup(1024 ** 3);
  using ids = await IdMapping.open();
  console.log("sandbox: works");
  console.log(`memory limit: ${group ? "for a whole build" : "for each process (no control group can be made)"}`);
  const single = "root only (no subordinate ids, or no newuidmap)";
  console.log(`users in a root file system: ${ids.hasManyIds ? "all" : single}`);
  const accelerator = hasKvm() ? "with KVM" : "emulated, which is slow (KVM cannot be used)";
  console.log(`guests: ${whyNoGuest() ?? accelerator}`);
}

function list(environments: Environments): void {
  for (const { digest, uses, users, lastUsed } of environments.list()) {
    console.log(`${digest.slice(0, 12)}  uses ${uses}  in use ${users}  last used ${lastUsed.toISOString()}`);
  }
}

/** Connects a run to this process's streams and signals. */
function controlsOf({ maxOutput }: SandboxFlags): RunControls & { signal: AbortSignal } {
  const stop = new AbortController();
  // The command runs in its own session, so Ctrl-C reaches only this process, which passes it on.
  let interrupt = (): void => stop.abort("SIGINT");
  process.on("SIGINT", () => interrupt());
  for (const name of ["SIGTERM", "SIGHUP"]) process.on(name, () => stop.abort(name));
  return {
    inherit: process.stdout.isTTY && !maxOutput ? "all" : "input",
    signal: stop.signal,
    graceSeconds: GRACE_SECONDS,
    onStart: (signalCommand) => {
      interrupt = () => signalCommand("SIGINT");
    },
    onOutput: (chunk, stream) =>
      new Promise((resolve) => process[stream].write(chunk, (error) => resolve(error && stop.abort("SIGPIPE")))),
  };
}

const shellFor = ({ guest }: Sandbox): string[] => (guest && process.stdin.isTTY ? GUEST_SHELL : SHELL);

/** Makes sure that the environment works, and says what it consists of. */
async function tryEnvironment(lease: EnvironmentLease, options: Sandbox & RunControls): Promise<SandboxResult> {
  const result = await lease.run(["/bin/sh", "-c", ":"], { ...options, inherit: undefined });
  const { guest, digest } = lease;
  if (result.failure) return result;
  console.log(`environment: ${digest.slice(0, 12)}`);
  if (guest) console.log(`guest: ${path.basename(guest.directory).slice(0, 12)}, with Linux ${guest.kernel.release}`);
  return result;
}

async function run(command: readonly string[], flags: SandboxFlags, controls: RunControls): Promise<SandboxResult> {
  const commandFor = (sandbox: Sandbox): readonly string[] => (command.length > 0 ? command : shellFor(sandbox));
  if (flags.enter !== undefined) return enterSandbox(flags.enter, commandFor, { ...controls, env: variablesOf(flags) });
  const sandbox = await sandboxOf(flags);
  const definition = definitionOf(flags);
  await requireSandbox(sandbox, "--unsandboxed");
  const onOutput = (chunk: Buffer): unknown => process.stderr.write(chunk);
  await using lease = await environmentsOf(flags).acquire(definition, { signal: controls.signal, onOutput });
  const options = { ...sandbox, ...controls };
  return await (flags.make ? tryEnvironment(lease, options) : lease.run(commandFor(lease.sandbox(sandbox)), options));
}

async function exitCodeOf(command: readonly string[], flags: SandboxFlags): Promise<number> {
  const controls = controlsOf(flags);
  const { signal } = controls;
  const result = await run(command, flags, controls).catch((error) => {
    if (!signal.aborted) throw error;
  });
  if (!result || signal.aborted) return 128 + constants.signals[signal.reason as NodeJS.Signals];
  if (result.stopped) say(`the command ${result.failure}`);
  if (result.stopped === "timeout") return TIMED_OUT;
  return result.exitCode || (result.stopped ? 1 : 0);
}

export async function main(command: readonly string[], flags: SandboxFlags): Promise<number> {
  const actions = (["check", "make", "list", "collect", "release", "enter"] as const).filter((name) => name in flags);
  if (actions.length > 1) throw new UserError(`--${actions.join(" and --")} cannot be used together`);
  if (actions[0] && actions[0] !== "enter" && command.length > 0)
    throw new UserError(`--${actions[0]} runs no command`);

  if (flags.check) await check();
  else if (flags.list) list(environmentsOf(flags));
  else if (flags.collect !== undefined) await environmentsOf(flags).collect(flags.collect);
  else if (flags.release !== undefined) await releaseSandbox(flags.release);
  else return exitCodeOf(command, flags);
  return 0;
}
