import { once } from "node:events";
import type { Readable } from "node:stream";
import { finished } from "node:stream/promises";
import { setTimeout as delay, setImmediate as nextTurn } from "node:timers/promises";
import { execa } from "execa";
import { messageOf } from "../errors/message.js";
import { killGroup } from "./identity.js";
import { timerDelay } from "./timer.js";

const DEFAULT_OUTPUT_LIMIT = 16 * 1024 * 1024;
const STDERR_TAIL_BYTES = 16 * 1024;
/** How long to keep reading after the program exits. A background process can hold its pipes open indefinitely. */
const LINGER_MILLISECONDS = 100;

export interface RunOptions {
  readonly cwd?: string;
  /** Variables to add to this process's environment. A value of `undefined` unsets the variable. */
  readonly env?: NodeJS.ProcessEnv;
  readonly input?: string | Uint8Array;
  /** The program is killed after this long. There is no limit if this is absent or 0. */
  readonly timeoutSeconds?: number | undefined;
  /** The program is killed if its standard output exceeds this many bytes. */
  readonly outputLimit?: number;
  readonly signal?: AbortSignal | undefined;
  readonly onStart?: (pid: number) => void;
  readonly onStderr?: (chunk: Buffer) => void;
}

export interface ProgramResult {
  /** Why the program failed, worded to follow its name ("exited with code 3"), or `undefined` if it succeeded. */
  readonly failure: string | undefined;
  /** The exit code, or `undefined` if the program was killed or could not be started. */
  readonly exitCode: number | undefined;
  readonly stdout: Buffer;
  /** The last 16 KiB of standard error. */
  readonly stderr: string;
}

/**
 * Reads the output that an ended program left in its pipes. It does not wait for background processes to close them.
 */
async function drain(streams: readonly Readable[]): Promise<void> {
  const lingered = delay(LINGER_MILLISECONDS, undefined, { ref: false });
  // A busy event loop can fire the timer before it has read the pipes, so wait for one more turn of the loop.
  await Promise.race([Promise.allSettled(streams.map((stream) => finished(stream))), lingered.then(() => nextTurn())]);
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
