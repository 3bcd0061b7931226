import { type ChildProcess, fork } from "node:child_process";
import { messageOf } from "../errors/message.js";
import { killGroup } from "./identity.js";

/** These Node options keep the helper's heap small and its threads few, which makes forking fast. */
const HELPER_FLAGS = ["--max-semi-space-size=1", "--max-opt=1", "--single-threaded"];

export interface Invocation {
  readonly program: string;
  readonly args: readonly string[];
  readonly timeoutSeconds: number | undefined;
  /** The program is killed if its standard output exceeds this many bytes. Standard error is cut off at this size. */
  readonly outputLimit: number;
}

interface InvocationResult {
  /** Why the program failed, such as "exited with code 3", or `undefined` if it succeeded. */
  readonly failure: string | undefined;
  readonly stdout: Uint8Array;
  readonly stderrDropped: number;
}

interface InvocationWatcher {
  readonly signal: AbortSignal;
  onStart(pid: number): void;
  onStderr(chunk: Buffer): void;
}

/** A message to the helper. It starts `invocation`, or, if that is absent, stops the program with this id. */
export interface LauncherCommand {
  readonly id: number;
  readonly invocation?: Invocation;
}

/** A message from the helper: a program has started, has written to standard error, or has ended. */
export interface LauncherEvent {
  readonly id: number;
  readonly pid?: number;
  readonly stderr?: Buffer;
  readonly result?: InvocationResult;
}

interface RunningInvocation {
  readonly watcher: InvocationWatcher;
  pid?: number;
  end(result: InvocationResult): void;
}

/**
 * Runs programs through a small helper process, which is started on first use. Node starts a program by forking, which
 * blocks the event loop for longer the more memory the process has, so the server should not fork itself.
 */
export class Launcher {
  private helper: ChildProcess | undefined;
  private readonly running = new Map<number, RunningInvocation>();
  private count = 0;

  async run(invocation: Invocation, watcher: InvocationWatcher): Promise<InvocationResult> {
    const id = ++this.count;
    this.helper ??= this.startHelper();
    const { helper } = this;
    // Send errors are ignored: they mean that the helper has gone, and its "exit" or "error" event fails this run. A
    // helper that could not be started is not connected, and cannot be sent anything.
    const send = (message: LauncherCommand): unknown => helper.connected && helper.send(message, () => undefined);
    const stop = (): unknown => send({ id });
    try {
      return await new Promise<InvocationResult>((end) => {
        this.running.set(id, { watcher, end });
        send({ id, invocation });
        watcher.signal.addEventListener("abort", stop);
        if (watcher.signal.aborted) stop();
      });
    } finally {
      watcher.signal.removeEventListener("abort", stop);
      this.running.delete(id);
    }
  }

  close(): void {
    if (this.helper?.connected) this.helper.disconnect();
  }

  private startHelper(): ChildProcess {
    const helper = fork(new URL("launcher-main.js", import.meta.url), {
      execArgv: HELPER_FLAGS,
      serialization: "advanced",
      stdio: ["ignore", "ignore", "inherit", "ipc"],
    });
    const lost = (why: string): void => {
      if (this.helper !== helper) return;
      this.helper = undefined;
      for (const { pid, end } of this.running.values()) {
        if (pid !== undefined) killGroup(pid);
        end({ failure: `was lost with the process that runs it: ${why}`, stdout: Buffer.alloc(0), stderrDropped: 0 });
      }
    };
    return helper
      .on("message", (event: LauncherEvent) => this.onEvent(event))
      .on("error", (error) => lost(messageOf(error)))
      .on("exit", (code, signal) => lost(signal ?? `exit code ${code}`));
  }

  private onEvent({ id, pid, stderr, result }: LauncherEvent): void {
    const launch = this.running.get(id);
    if (!launch) return;
    if (pid !== undefined) {
      launch.pid = pid;
      launch.watcher.onStart(pid);
    }
    if (stderr) launch.watcher.onStderr(stderr);
    if (result) launch.end(result);
  }
}
