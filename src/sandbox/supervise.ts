import { timerDelay } from "../platform/process/timer.js";
import { diskUsage, watchDiskUsage } from "./disk-watch.js";
import { type ProcessSpec, SOCKET_DESCRIPTOR } from "./launch.js";
import { makeMemoryGroup } from "./memory-group.js";
import {
  type Limits,
  type RunControls,
  type Sandbox,
  SandboxError,
  type SandboxResult,
  type StopReason,
} from "./options.js";
import { OutputRelay } from "./output.js";
import { takePipes } from "./pipes.js";
import { ProcessTree } from "./process-tree.js";

/** After the command ends, how often to check whether the rest of its output is still worth waiting for. */
const LINGER_MILLISECONDS = 200;

function resultOf(exitCode: number, stopped: StopReason | undefined, limits: Limits): SandboxResult {
  const reasons = {
    timeout: `did not finish in ${limits.timeoutSeconds} seconds`,
    output: `printed more than ${limits.outputBytes} bytes`,
    memory: `used more than ${limits.memoryBytes} bytes of memory`,
    disk: `used more than ${limits.diskBytes} bytes of disk space`,
    abort: "was stopped",
  };
  const failure = stopped ? reasons[stopped] : exitCode === 0 ? undefined : `exited with code ${exitCode}`;
  return { exitCode, stopped, failure };
}

/**
 * Runs a process until it ends or exceeds a limit. `describe` builds the process from the limits that it must set
 * itself, which include the memory limit only if no control group could be created.
 */
export async function supervise(
  describe: (limits: Limits) => ProcessSpec,
  limits: Limits,
  controls: RunControls & Pick<Sandbox, "work">,
): Promise<SandboxResult> {
  const { signal, graceSeconds, inherit, mergeOutput, work } = controls;
  if (signal?.aborted) return resultOf(137, "abort", limits);
  using group = limits.memoryBytes ? makeMemoryGroup(limits.memoryBytes) : undefined;
  const spec = describe(group ? { ...limits, memoryBytes: undefined } : limits);
  const pipes = await takePipes(inherit === "all" ? 0 : mergeOutput ? 1 : 2);

  let stopped: StopReason | undefined;
  let hasEnded = false;
  const timers: NodeJS.Timeout[] = [];
  const stop = (reason: StopReason): void => {
    if (stopped) return;
    stopped = reason;
    if (hasEnded) return;
    if (graceSeconds && tree.signal("SIGTERM")) timers.push(setTimeout(() => tree.kill(), timerDelay(graceSeconds)));
    else tree.kill();
  };
  const abort = (): void => stop("abort");
  const output = new OutputRelay(pipes, limits.outputBytes, controls.onOutput, stop);
  const tree = new ProcessTree(spec, pipes, controls);
  const ended = tree.ended();
  const ending = new AbortController();
  const socket = tree.socket(SOCKET_DESCRIPTOR);
  const served = socket && controls.serveSocket?.(socket, ending.signal);
  served?.catch(abort);
  const disk = work !== undefined && limits.diskBytes ? { work, maxBytes: limits.diskBytes } : undefined;
  const watched =
    disk && watchDiskUsage(disk.work, disk.maxBytes, ending.signal).then((isOver) => isOver && stop("disk"));

  try {
    if (tree.pid !== undefined) group?.add(tree.pid);
    tree.sendInputs();
    if (limits.timeoutSeconds) timers.push(setTimeout(stop, timerDelay(limits.timeoutSeconds), "timeout"));
    signal?.addEventListener("abort", abort);
    if (signal?.aborted) abort();
    controls.onStart?.((name) => void (tree.signal(name) || tree.kill()));

    const exitCode = await ended;
    hasEnded = true;
    for (const timer of timers) clearTimeout(timer);
    const linger = (): void => {
      if (signal?.aborted) output.discardIfHeldBack();
      // A busy event loop can fire the timer before it has read the pipes, so wait for one more turn of the loop.
      if (!spec.isolated) setImmediate(() => output.closeIfIdle());
    };
    timers.push(setInterval(linger, LINGER_MILLISECONDS));
    await output.finished;

    if (exitCode !== 0 && group?.wasExceeded()) stopped ??= "memory";
    if (!tree.ranCommand && !stopped && exitCode <= 128) {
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
    if (!hasEnded) tree.kill();
    await ended.catch(() => undefined);
    ending.abort();
    socket?.destroy();
    await watched;
    await served;
  }
}
