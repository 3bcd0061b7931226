import { once } from "node:events";
import type { Readable } from "node:stream";
import { finished } from "node:stream/promises";
import { setImmediate as nextTurn } from "node:timers/promises";
import { execa } from "execa";
import { messageOf } from "../errors/inspect.js";
import { killGroup } from "./identity.js";
import { timerDelay } from "./timer.js";

const DEFAULT_OUTPUT_LIMIT = 16 * 1024 * 1024;
const STDERR_TAIL_BYTES = 16 * 1024;
/** How long output may stay open after the exit, as when a background job inherited it. */
const LINGER_MILLISECONDS = 100;

export interface RunOptions {
  readonly cwd?: string;
  /** Added to this process's environment; `undefined` unsets a variable. */
  readonly env?: Readonly<Record<string, string | undefined>>;
  readonly input?: string | Uint8Array;
  /** Unset or 0: no deadline. */
  readonly timeoutSeconds?: number | undefined;
  /** Bytes of standard output past which the program is killed. */
  readonly outputLimit?: number;
  readonly signal?: AbortSignal | undefined;
  readonly onStart?: (pid: number) => void;
  readonly onStderr?: (chunk: Buffer) => void;
}

export interface ProgramResult {
  /** Why the run failed, to follow the program's name ("exited with code 3"); `undefined` after exit code 0. */
  readonly failure: string | undefined;
  /** Set if the program ended by itself. */
  readonly exitCode: number | undefined;
  readonly stdout: Buffer;
  /** The end of what it wrote to standard error. */
  readonly stderr: string;
}

/** Reads what an ended program left in its pipes, without waiting for others that hold them open. */
async function drain(streams: readonly Readable[]): Promise<void> {
  let timer: NodeJS.Timeout | undefined;
  const lingered = new Promise((resolve) => {
    timer = setTimeout(resolve, LINGER_MILLISECONDS);
  });
  // The extra turn lets a busy event loop read the pipes once more after the timer.
  await Promise.race([Promise.allSettled(streams.map((stream) => finished(stream))), lingered.then(() => nextTurn())]);
  clearTimeout(timer);
  for (const stream of streams) stream.destroy();
}

/** Runs a program, with no shell, in a process group of its own. A deadline, limit or abort kills the whole group. */
export async function runProgram(
  program: string,
  args: readonly string[],
  options: RunOptions = {},
): Promise<ProgramResult> {
  const { cwd, env, input, timeoutSeconds, outputLimit = DEFAULT_OUTPUT_LIMIT, signal } = options;
  const child = execa(program, args, {
    ...(input === undefined ? { stdin: "ignore" } : { input }),
    cwd,
    env,
    detached: true,
    buffer: false,
    encoding: "buffer",
    reject: false,
  });
  const { pid } = child;
  if (pid === undefined) {
    const { cause } = await child;
    return {
      failure: `could not be started: ${messageOf(cause)}`,
      exitCode: undefined,
      stdout: Buffer.alloc(0),
      stderr: "",
    };
  }

  let killedBecause: string | undefined;
  const kill = (reason: string): void => {
    killedBecause ??= reason;
    killGroup(pid);
  };
  const abort = (): void => kill("was stopped");
  const timer = timeoutSeconds
    ? setTimeout(kill, timerDelay(timeoutSeconds), `did not finish in ${timeoutSeconds} seconds`)
    : undefined;
  signal?.addEventListener("abort", abort);
  if (signal?.aborted) abort();

  const output: Buffer[] = [];
  let outputSize = 0;
  let stderr: Buffer = Buffer.alloc(0);
  child.stdout.on("data", (chunk: Buffer) => {
    outputSize += chunk.length;
    if (outputSize > outputLimit) kill(`printed more than ${outputLimit} bytes`);
    else output.push(chunk);
  });
  child.stderr.on("data", (chunk: Buffer) => {
    stderr = Buffer.concat([stderr, chunk]).subarray(-STDERR_TAIL_BYTES);
    options.onStderr?.(chunk);
  });
  options.onStart?.(pid);

  await once(child, "exit");
  clearTimeout(timer);
  signal?.removeEventListener("abort", abort);
  await drain([child.stdout, child.stderr]);

  const { exitCode, signalCode } = child;
  const ownFailure = signalCode ? `was ended by ${signalCode}` : exitCode ? `exited with code ${exitCode}` : undefined;
  return {
    failure: killedBecause ?? ownFailure,
    exitCode: exitCode ?? undefined,
    stdout: Buffer.concat(output),
    stderr: stderr.toString(),
  };
}
