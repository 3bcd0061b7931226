import { type ChildProcess, spawn } from "node:child_process";
import { once } from "node:events";
import { closeSync } from "node:fs";
import { constants } from "node:os";
import type { Duplex } from "node:stream";
import { setTimeout as sleep } from "node:timers/promises";
import { messageOf } from "../platform/errors/message.js";
import { identify, killGroup } from "../platform/process/identity.js";
import { replacementsForInherited } from "./inherited.js";
import { type ProcessSpec, SOCKET_DESCRIPTOR, STATUS_DESCRIPTOR } from "./launch.js";
import { type RunControls, SandboxError } from "./options.js";
import type { Pipe } from "./pipes.js";

type Descriptor = "ignore" | "inherit" | "pipe" | number;

function descriptorsFor(spec: ProcessSpec, pipes: readonly Pipe[], controls: RunControls): Descriptor[] {
  const descriptors: Descriptor[] = Array(SOCKET_DESCRIPTOR + 1).fill("ignore");
  for (const [inherited, replacement] of replacementsForInherited()) descriptors[inherited] = replacement;
  descriptors[0] = controls.inherit ? "inherit" : controls.input === undefined ? "ignore" : "pipe";
  descriptors[1] = pipes[0]?.writer ?? "inherit";
  descriptors[2] = pipes.at(-1)?.writer ?? "inherit";
  if (spec.isolated) descriptors[STATUS_DESCRIPTOR] = "pipe";
  for (const descriptor of spec.inputs.byDescriptor.keys()) descriptors[descriptor] = "pipe";
  if (controls.serveSocket) descriptors[SOCKET_DESCRIPTOR] = "pipe";
  return Array.from(descriptors, (descriptor) => descriptor ?? "ignore");
}

/** The processes of one run: bubblewrap with all that it contains, or a process group on the host. */
export class ProcessTree {
  private readonly child: ChildProcess;
  private status = "";
  /**
   * Process 1 of the sandbox's PID namespace. It leads the command's process group, and when it ends the kernel kills
   * every other process in the namespace.
   */
  private init: { pid: number; identity: string | undefined } | undefined;
  private isKilled = false;

  /** Starts the process and closes our copies of the pipes' writing ends. bubblewrap then waits for `sendInputs`. */
  constructor(
    private readonly spec: ProcessSpec,
    pipes: readonly Pipe[],
    private readonly controls: RunControls,
  ) {
    const [program = "", ...args] = spec.argv;
    try {
      // bubblewrap gets an empty environment and sets the command's variables inside the sandbox. Otherwise a variable
      // such as LD_PRELOAD could run code on the host.
      const { env = {}, cwd = "/", user } = spec;
      const stdio = descriptorsFor(spec, pipes, controls);
      this.child = spawn(program, args, { ...user, env, cwd, stdio, detached: true });
    } catch (error) {
      throw new SandboxError(`the command could not be started: ${messageOf(error)}`);
    } finally {
      for (const { writer } of pipes) closeSync(writer);
    }
    // Stream errors only mean that the process ended early, and its exit code gives the reason.
    for (const stream of this.child.stdio ?? []) stream?.on("error", () => undefined);
    this.socket(STATUS_DESCRIPTOR)?.on("data", (chunk: Buffer) => this.readStatus(chunk));
  }

  get pid(): number | undefined {
    return this.child.pid;
  }

  /** The host's id for process 1 of the sandbox, once bubblewrap has reported it. */
  get initPid(): number | undefined {
    return this.init?.pid;
  }

  /** Whether bubblewrap set the sandbox up and ran the command. It is meaningful only after `ended` has resolved. */
  get ranCommand(): boolean {
    return !this.spec.isolated || this.status.includes('"exit-code"');
  }

  socket(descriptor: number): Duplex | undefined {
    return (this.child.stdio?.at(descriptor) as Duplex | null | undefined) ?? undefined;
  }

  sendInputs(): void {
    for (const [descriptor, data] of this.spec.inputs.byDescriptor) {
      if (data !== undefined) this.socket(descriptor)?.end(data);
    }
    this.child.stdin?.end(this.controls.input);
  }

  /** Signals the command's process group. Returns false if there is none yet. */
  signal(signal: NodeJS.Signals): boolean {
    const leader = this.spec.isolated ? this.liveInit() : this.pid;
    try {
      return leader !== undefined && process.kill(-leader, signal);
    } catch {
      return false;
    }
  }

  kill(): void {
    this.isKilled = true;
    const isReaped = this.child.exitCode !== null || this.child.signalCode !== null;
    if (this.pid !== undefined && !(isReaped && this.spec.isolated)) killGroup(this.pid);
    this.signal("SIGKILL");
  }

  /** Resolves to the exit code once no process is left. */
  async ended(): Promise<number> {
    const status = this.socket(STATUS_DESCRIPTOR);
    const reported = status && new Promise((resolve) => status.on("close", resolve));
    const [code, signal] = await once(this.child, "exit").catch((error) => {
      throw new SandboxError(`the command could not be started in ${this.spec.cwd ?? "/"}: ${messageOf(error)}`);
    });
    this.kill();
    await reported;
    while (this.liveInit() !== undefined) {
      await sleep(1);
      this.kill();
    }
    this.child.stdin?.destroy();
    // The other sockets may still hold output.
    for (const [descriptor, data] of this.spec.inputs.byDescriptor) {
      if (data !== undefined) this.socket(descriptor)?.destroy();
    }
    return code ?? 128 + constants.signals[signal as NodeJS.Signals];
  }

  private liveInit(): number | undefined {
    return this.init?.identity && identify(this.init.pid) === this.init.identity ? this.init.pid : undefined;
  }

  private readStatus(chunk: Buffer): void {
    this.status += chunk;
    const pid = Number(/"child-pid": (\d+)\D/.exec(this.status)?.[1]);
    if (this.init || !pid) return;
    this.init = { pid, identity: identify(pid) };
    if (this.isKilled) this.kill();
  }
}
