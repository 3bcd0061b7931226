import type { Duplex, Readable } from "node:stream";
import { timerDelay } from "../platform/process/timer.js";
import { diskUsage, watchDiskUsage } from "./disk-watch.js";
import {
  type Limits,
  type RunControls,
  type Sandbox,
  SandboxError,
  type SandboxResult,
  type StopReason,
} from "./options.js";
import { OutputRelay } from "./output.js";

/** After the command ends, how often to check whether the rest of its output is still worth waiting for. */
const LINGER_MILLISECONDS = 200;

/** A command that has been started, in a container or in a guest. */
export interface Execution extends Disposable {
  /** Standard output, and then standard error if that is apart. */
  readonly outputs: readonly Readable[];
  /** Carries what the command writes to its request socket. */
  readonly socket: Duplex | undefined;
  /** Resolves to the exit code once none of the command's processes is left. */
  readonly ended: Promise<number>;
  /** If not, a background process may outlive the command and hold its output open. */
  readonly isContained: boolean;
  /** After the end: whether the sandbox was set up, so that the exit code is the command's. */
  ranCommand(): boolean;
  /** After the end: what, other than `kill`, has cut the command short. */
  trouble(exitCode: number): { stopped: StopReason; failure?: string } | undefined;
  /** Signals the command's process group. Returns false if there is none yet. */
  signal(signal: NodeJS.Signals): boolean;
  kill(): void;
}

function resultOf(exitCode: number, stopped: StopReason | undefined, limits: Limits): SandboxResult {
  const reasons = {
    timeout: `did not finish in ${limits.timeoutSeconds} seconds`,
    output: `printed more than ${limits.outputBytes} bytes`,
    memory: `used more than ${limits.memoryBytes} bytes of memory`,
    disk: `used more than ${limits.diskBytes} bytes of disk space`,
    abort: "was stopped",
    guest: "ended with its guest",
  };
  const failure = stopped ? reasons[stopped] : exitCode === 0 ? undefined : `exited with code ${exitCode}`;
  return { exitCode, stopped, failure };
}

export const abortedResult = resultOf(137, "abort", {});

/** Starts a command, passes its output on, and stops it if it exceeds a limit. */
export async function supervise(
  start: () => Promise<Execution>,
  limits: Limits,
  controls: RunControls & Pick<Sandbox, "work">,
): Promise<SandboxResult> {
  const { signal, graceSeconds, work } = controls;
  if (signal?.aborted) return abortedResult;
  using execution = await start();

  let stopped: StopReason | undefined;
  let hasEnded = false;
  const timers: NodeJS.Timeout[] = [];
  const stop = (reason: StopReason): void => {
    if (stopped) return;
    stopped = reason;
    if (hasEnded) return;
    if (graceSeconds && execution.signal("SIGTERM"))
      timers.push(setTimeout(() => execution.kill(), timerDelay(graceSeconds)));
    else execution.kill();
  };
  const abort = (): void => stop("abort");
  const output = new OutputRelay(execution.outputs, limits.outputBytes, controls.onOutput, stop);
  const { ended, socket } = execution;
  const ending = new AbortController();
  const served = socket && controls.serveSocket?.(socket, ending.signal);
  served?.catch(abort);
  const disk = work !== undefined && limits.diskBytes ? { work, maxBytes: limits.diskBytes } : undefined;
  const watched =
    disk && watchDiskUsage(disk.work, disk.maxBytes, ending.signal).then((isOver) => isOver && stop("disk"));

  try {
    if (limits.timeoutSeconds) timers.push(setTimeout(stop, timerDelay(limits.timeoutSeconds), "timeout"));
    signal?.addEventListener("abort", abort);
    if (signal?.aborted) abort();
    controls.onStart?.((name) => void (execution.signal(name) || execution.kill()));

    const exitCode = await ended;
    hasEnded = true;
    for (const timer of timers) clearTimeout(timer);
    const linger = (): void => {
      if (signal?.aborted) output.discardIfHeldBack();
      // A busy event loop can fire the timer before it has read the pipes, so wait for one more turn of the loop.
      if (!execution.isContained) setImmediate(() => output.closeIfIdle());
    };
    timers.push(setInterval(linger, LINGER_MILLISECONDS));
    await output.finished;

    const trouble = stopped ? undefined : execution.trouble(exitCode);
    if (trouble) return { ...resultOf(exitCode, trouble.stopped, limits), ...trouble };
    if (!execution.ranCommand() && !stopped && exitCode <= 128) {
      throw new SandboxError(`the sandbox could not be set up: ${output.head.trim() || `exit code ${exitCode}`}`);
    }
    if (disk && !stopped) {
      const used = await diskUsage(disk.work, signal).catch((error) => {
        if (!signal?.aborted) throw error;
        return 0;
      });
      if (used > disk.maxBytes) stop("disk");
    }
    return resultOf(exitCode, stopped, limits);
  } finally {
    for (const timer of timers) clearTimeout(timer);
    signal?.removeEventListener("abort", abort);
    if (!hasEnded) execution.kill();
    await ended.catch(() => undefined);
    ending.abort();
    socket?.destroy();
    await watched;
    await served;
  }
}
