import pLimit from "p-limit";
import type { GuestSandbox, GuestSettings, RunControls, Sandbox, SandboxResult } from "../options.js";
import { abortedResult, supervise } from "../supervise.js";
import { Guest } from "./guest.js";

const DEFAULT_MEMORY_BYTES = 2 * 1024 ** 3;

/** All that is fixed when a guest starts. A command that differs in any of it needs another guest. */
function shapeOf(options: GuestSandbox & RunControls): string {
  const { root, work, workPath, mounts, network, joinNetwork, listen, relay, scratch, user, userName } = options;
  const { memoryBytes, processes } = options.limits;
  const files = [root, work, workPath, mounts, scratch, options.serveSocket !== undefined];
  return JSON.stringify([
    options.guest,
    files,
    network,
    joinNetwork,
    listen,
    relay,
    user,
    userName,
    memoryBytes,
    processes,
  ]);
}

const writeToOwnStream: RunControls["onOutput"] = (chunk, stream) =>
  new Promise((resolve) => process[stream].write(chunk, resolve));

/** Runs one build's commands in turn, in a guest that it starts for the first and keeps for those that follow. */
export class GuestRunner implements AsyncDisposable {
  private readonly inTurn = pLimit(1);
  private current: { guest: Guest; shape: string } | undefined;

  run(command: readonly string[], guest: GuestSettings, options: Sandbox & RunControls): Promise<SandboxResult> {
    const stated = [guest.memoryBytes, options.limits?.memoryBytes].flatMap((bytes) => bytes || []);
    const limits = { ...options.limits, memoryBytes: stated.length > 0 ? Math.min(...stated) : DEFAULT_MEMORY_BYTES };
    const onOutput = options.inherit === "all" ? writeToOwnStream : options.onOutput;
    return this.inTurn(() => this.runNow(command, { ...options, guest, limits, onOutput }));
  }

  async [Symbol.asyncDispose](): Promise<void> {
    const guest = this.current?.guest;
    this.current = undefined;
    await guest?.[Symbol.asyncDispose]();
  }

  private async runNow(command: readonly string[], options: GuestSandbox & RunControls): Promise<SandboxResult> {
    if (options.signal?.aborted) return abortedResult;
    const shape = shapeOf(options);
    if (this.current?.shape !== shape || !this.current.guest.isRunning) await this[Symbol.asyncDispose]();
    this.current ??= { guest: await Guest.boot(options), shape };
    const { guest } = this.current;
    try {
      return await supervise(async () => guest.start(command, options), options.limits, options);
    } finally {
      // The port that carried this process's input cannot be opened again.
      if (options.inherit) await this[Symbol.asyncDispose]();
    }
  }
}
