import { randomBytes } from "node:crypto";
import { lchownSync, truncateSync } from "node:fs";
import { rm, writeFile } from "node:fs/promises";
import { PassThrough, Readable } from "node:stream";
import { runProgram } from "../../platform/process/run.js";
import { type GuestSandbox, type RunControls, SandboxError, SYSTEM_PATH } from "../options.js";
import type { Execution } from "../supervise.js";
import { hostUserOf, isRoot } from "../user.js";
import { Machine } from "./machine.js";
import { OutputPort } from "./port.js";
import { PORTS } from "./qemu.js";
import { commandScript, setupScript } from "./scripts.js";

/** How long a new guest may be silent. Emulation on a busy host is slow. */
const BOOT_SECONDS = 180;
const MAX_WAITING_REQUEST_BYTES = 1024 ** 2;
const KILLED = 137;

/** Makes an empty ext4 file system in a sparse file. It has no journal, because it never outlives its guest. */
async function makeScratchDisk(sandbox: GuestSandbox): Promise<void> {
  if (!sandbox.scratch) return;
  const { file, bytes } = sandbox.scratch;
  await rm(file, { force: true });
  await writeFile(file, "", { flag: "wx", mode: 0o600 });
  truncateSync(file, bytes);
  const options = ["-q", "-F", "-m", "0", "-O", "^has_journal", "-E", "lazy_itable_init=1", "--", file];
  const { failure, stderr } = await runProgram("mkfs.ext4", options, { env: { PATH: SYSTEM_PATH } });
  if (failure) throw new SandboxError(`cannot make the guest's disk: mkfs.ext4 ${failure}: ${stderr.trim()}`);
  const { uid, gid } = hostUserOf(sandbox);
  if (isRoot()) lchownSync(file, uid, gid);
}

/** A virtual machine that runs commands one after another, as `etc/vm/init.sh` describes. */
export class Guest implements AsyncDisposable {
  private readonly outputs: OutputPort[];
  /** How many processes the guest's kernel has killed for lack of memory. */
  private memoryKills = 0;

  private constructor(private readonly machine: Machine) {
    const sockets = (["stdout", "stderr", "requests"] as const).map((name) => machine.port(name) ?? Readable.from([]));
    this.outputs = sockets.map((socket) => new OutputPort(socket));
  }

  /** Starts a guest and waits until it is ready. If `signal` aborts first, the result is a guest that is not running. */
  static async boot(sandbox: GuestSandbox & RunControls): Promise<Guest> {
    const { signal, serveSocket } = sandbox;
    // Requests on that socket can install packages into the system.
    const setup = setupScript(sandbox, serveSocket === undefined || sandbox.root === undefined);
    await makeScratchDisk(sandbox);
    const machine = await Machine.start(sandbox);
    const guest = new Guest(machine);
    const abort = (): void => machine.kill();
    signal?.addEventListener("abort", abort);
    if (signal?.aborted) abort();
    machine.run(BOOT_SECONDS);
    machine.once("line", () => guest.send(setup));
    const isReady = await guest.nextLine(/^ready$/);
    signal?.removeEventListener("abort", abort);
    if (isReady && !signal?.aborted) return guest;
    await guest[Symbol.asyncDispose]();
    if (signal?.aborted) return guest;
    throw new SandboxError(`the sandbox could not be set up: the guest ${await machine.ended}`);
  }

  get isRunning(): boolean {
    return this.machine.isRunning;
  }

  /** Starts a command. The guest is frozen when the command has ended, and it does not survive a `kill`. */
  start(command: readonly string[], options: GuestSandbox & RunControls): Execution {
    const { machine } = this;
    const script = commandScript(command, options);
    const mark = randomBytes(16).toString("hex");
    const sections = this.outputs.map((port) => port.until(mark));
    const streams = sections.map(({ stream }) => stream);
    const outputs = streams.slice(0, 2);
    // The requests are always read, so that the mark is found even if no one listens to them any more.
    const requests = new PassThrough();
    streams[2]?.on("data", (chunk) => {
      if (requests.writable && requests.writableLength < MAX_WAITING_REQUEST_BYTES) requests.write(chunk);
    });

    let hasStarted = false;
    let trouble: ReturnType<Execution["trouble"]>;
    void this.nextLine(/^(started|exit .*)$/).then((match) => {
      hasStarted = match?.[0] === "started";
    });
    const end = async (): Promise<number> => {
      const [, exitCode, kills] = (await this.nextLine(/^exit (\d{1,3}) (\d{1,15})$/)) ?? [];
      // The limits and the watchdog go on applying until the output is complete.
      const complete = Promise.all(sections.map(({ arrived }) => arrived)).then(() => undefined);
      const fault = await (exitCode ? Promise.race([complete, machine.ended]) : machine.ended);
      if (fault !== undefined) {
        trouble = { stopped: "guest", failure: `ended because its guest ${fault}` };
        return KILLED;
      }
      await machine.freeze();
      if (exitCode !== "0" && Number(kills) > this.memoryKills) trouble = { stopped: "memory" };
      this.memoryKills = Number(kills);
      return Math.min(Number(exitCode), 255);
    };
    const ended = end();
    machine.run(options.guest.watchdogSeconds);
    machine.port("control")?.write(`${mark}\n`);
    this.send(script);
    this.send(options.input ?? "");
    const input = options.inherit && machine.port("input");
    if (input) process.stdin.pipe(input);

    return {
      outputs,
      socket: requests,
      ended,
      isContained: true,
      ranCommand: () => hasStarted,
      trouble: () => trouble,
      signal: (name) => {
        if (hasStarted) machine.port("signals")?.write(`${name.slice("SIG".length)}\n`);
        return hasStarted;
      },
      kill: () => machine.kill(),
      [Symbol.dispose]: () => void (input && process.stdin.unpipe(input).pause()),
    };
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.machine.kill();
    await this.machine.ended;
    for (const name of PORTS) this.machine.port(name)?.destroy();
  }

  private send(content: string | Uint8Array): void {
    const control = this.machine.port("control");
    control?.write(`${Buffer.byteLength(content)}\n`);
    control?.write(content);
  }

  /** Resolves to the next line from the guest that matches, or to `undefined` if the guest ends first. */
  private nextLine(pattern: RegExp): Promise<RegExpExecArray | undefined> {
    return new Promise((resolve) => {
      const listener = (line: string): void => {
        const match = pattern.exec(line);
        if (!match) return;
        this.machine.off("line", listener);
        resolve(match);
      };
      this.machine.on("line", listener);
      void this.machine.ended.then(() => resolve(undefined));
    });
  }
}
