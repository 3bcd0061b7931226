import { EventEmitter } from "node:events";
import { readdirSync, readFileSync } from "node:fs";
import type { Duplex } from "node:stream";
import { finished } from "node:stream/promises";
import { setTimeout as sleep } from "node:timers/promises";
import { messageOf } from "../../platform/errors/message.js";
import { escapeControls } from "../../platform/log/sinks.js";
import { makeMemoryGroup } from "../memory-group.js";
import type { GuestSandbox } from "../options.js";
import { readerOf, takePipes } from "../pipes.js";
import { ProcessTree } from "../process-tree.js";
import { launchQemu, mebibytesFor, type Port } from "./qemu.js";

const CONSOLE_CHARACTERS = 16 * 1024;
const QEMU_BYTES = 1024 ** 3;
const MAX_LINE_CHARACTERS = 256;

/** Reads from `/proc`, where a process or a thread may vanish at any moment. */
function unlessEnded<T>(read: () => T): T | undefined {
  try {
    return read();
  } catch {
    return undefined;
  }
}

/** Whether no thread of a process or of its descendants is running. */
function isStopped(pid: number | string): boolean {
  return (unlessEnded(() => readdirSync(`/proc/${pid}/task`)) ?? []).every((thread) => {
    const read = (name: string) => unlessEnded(() => readFileSync(`/proc/${pid}/task/${thread}/${name}`, "latin1"));
    return !/\) [RSD] [^)]*$/.test(read("stat") ?? "") && (read("children")?.match(/\d+/g) ?? []).every(isStopped);
  });
}

/**
 * A running QEMU. It emits each line of the control port as `line`. The guest may be hostile, so what it sends is
 * never kept without a bound.
 */
export class Machine extends EventEmitter<{ line: [string] }> {
  /** Resolves when QEMU has ended, to the reason, worded to follow "the guest". */
  readonly ended: Promise<string>;
  isRunning = true;
  private console = "";
  private partialLine = "";
  private silentSeconds = 0;
  private watchdog: NodeJS.Timeout | undefined;
  private fault: string | undefined;

  private constructor(
    private readonly tree: ProcessTree,
    private readonly descriptors: Readonly<Record<Port, number>>,
    output: Duplex,
  ) {
    super();
    output.on("data", (chunk) => {
      this.console = `${this.console}${chunk}`.slice(-CONSOLE_CHARACTERS);
    });
    this.ended = Promise.all([tree.ended(), finished(output).catch(() => undefined)])
      .then(
        ([exitCode]) => this.fault ?? this.explain(exitCode),
        (error) => `failed: ${messageOf(error)}`,
      )
      .finally(() => {
        this.isRunning = false;
        clearInterval(this.watchdog);
      });
    this.port("control")?.on("data", (chunk: Buffer) => this.readControl(chunk));
  }

  static async start(sandbox: GuestSandbox): Promise<Machine> {
    const { spec, descriptors } = launchQemu(sandbox);
    const pipes = await takePipes(1);
    const [output] = pipes.map(readerOf);
    if (!output) throw new Error("there is no pipe for QEMU's output");
    const tree = new ProcessTree(spec, pipes, {});
    const machine = new Machine(tree, descriptors, output);
    // A guest can make QEMU itself allocate memory, for example by holding very many files.
    const group = makeMemoryGroup(mebibytesFor(sandbox) * 1024 ** 2 + QEMU_BYTES);
    void machine.ended.then(() => group?.[Symbol.dispose]());
    try {
      if (tree.pid !== undefined) group?.add(tree.pid);
    } catch (error) {
      machine.kill(`failed: ${messageOf(error)}`);
    }
    tree.sendInputs();
    return machine;
  }

  port(name: Port): Duplex | undefined {
    return this.tree.socket(this.descriptors[name]);
  }

  /** Lets the guest run, and ends it if it sends nothing for `seconds`. */
  run(seconds: number): void {
    this.tree.signal("SIGCONT");
    clearInterval(this.watchdog);
    this.silentSeconds = 0;
    // Counting ticks keeps a stall of this process from being taken for one of the guest.
    const tick = (): void => {
      if (++this.silentSeconds > seconds) this.kill(`hung: it gave no sign of life for ${seconds} seconds`);
    };
    if (this.isRunning) this.watchdog = setInterval(tick, 1000);
  }

  /** Stops QEMU until the next `run`, so that not even the guest's kernel can change files while the host reads them. */
  async freeze(): Promise<void> {
    clearInterval(this.watchdog);
    while (this.tree.signal("SIGSTOP") && !isStopped(this.tree.initPid ?? 0)) await sleep(1);
  }

  kill(fault = "was stopped"): void {
    this.fault ??= fault;
    this.isRunning = false;
    this.tree.kill();
  }

  private readControl(chunk: Buffer): void {
    const lines = `${this.partialLine}${chunk}`.split("\n");
    this.partialLine = lines.pop()?.slice(0, MAX_LINE_CHARACTERS) ?? "";
    this.silentSeconds = 0;
    for (const line of lines) this.emit("line", line);
  }

  private explain(exitCode: number): string {
    const lines = this.console.split(/[\r\n]+/).map((line) => line.replace(/^\[[ \d.]+\] /, "").slice(0, 300));
    const panic = lines.findIndex((line) => line.startsWith("Kernel panic - not syncing: "));
    const cause = lines[panic]?.replace(/^.*?syncing: /, "");
    const quoted = (text: readonly string[]): string => escapeControls(text.filter(Boolean).slice(-3).join("; "));
    // The kernel panics when `init` fails, and the reason is then what `init` said last.
    if (cause?.includes("kill init")) return `failed: ${quoted(lines.slice(0, panic))}`;
    if (cause) return `had a kernel panic: ${quoted([cause])}`;
    return exitCode === 0 ? "shut down" : `failed: QEMU exited with code ${exitCode}: ${quoted(lines)}`;
  }
}
