import { existsSync } from "node:fs";
import { readFile, rm } from "node:fs/promises";
import path from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { replaceFile } from "../fsops/durable.js";
import { unlessMissing } from "../fsops/system-error.js";
import { identify, liveness } from "../platform/process/identity.js";
import { type RunControls, type Sandbox, SandboxError, type SandboxResult } from "./options.js";
import { runSandboxed } from "./run.js";

const POLL_MILLISECONDS = 100;

/** The contents of the file through which a build offers its sandbox. `holder` is the build's process identity. */
interface HeldSandbox {
  readonly version: 1;
  readonly holder: string;
  readonly sandbox: Sandbox;
}

interface HoldOptions {
  readonly signal?: AbortSignal | undefined;
  readonly timeoutSeconds?: number | undefined;
  /** Called when the sandbox can be entered, with the shell commands that enter it and that resume the build. */
  readonly onOpen?: (commands: { enter: string; release: string }) => unknown;
}

const quoted = (word: string): string => (/^[\w./-]+$/.test(word) ? word : `'${word.replaceAll("'", "'\\''")}'`);

/**
 * Pauses a build so that a person can enter its sandbox with `brep sandbox --enter FILE`. Resolves when that person
 * releases it, the time is up or `signal` aborts. `file` describes the sandbox, so the sandbox must not be able to
 * write to it.
 */
export async function holdSandbox(
  sandbox: Sandbox,
  file: string,
  { signal, timeoutSeconds, onOpen }: HoldOptions = {},
): Promise<"released" | "timeout" | "abort"> {
  const limits = { ...sandbox.limits, timeoutSeconds: undefined, outputBytes: undefined, diskBytes: undefined };
  const held: HeldSandbox = { version: 1, holder: identify(process.pid) ?? "", sandbox: { ...sandbox, limits } };
  const deadline = Date.now() + (timeoutSeconds || Number.POSITIVE_INFINITY) * 1000;
  await replaceFile(file, JSON.stringify(held), { mode: 0o600 });
  try {
    const name = quoted(path.resolve(file));
    await onOpen?.({ enter: `brep sandbox --enter ${name}`, release: `brep sandbox --release ${name}` });
    while (existsSync(file)) {
      if (signal?.aborted) return "abort";
      if (Date.now() >= deadline) return "timeout";
      await sleep(POLL_MILLISECONDS);
    }
    return "released";
  } finally {
    await rm(file, { force: true });
  }
}

async function readHeldSandbox(file: string): Promise<HeldSandbox> {
  const text = await unlessMissing(readFile(file, "utf8"));
  if (!text?.startsWith('{"version":1,"holder":')) throw new SandboxError(`no sandbox is held open at ${file}`);
  return JSON.parse(text);
}

/**
 * Runs a command in a new sandbox with a paused build's files, variables and user. It is stopped if the build resumes.
 */
export async function enterSandbox(
  file: string,
  commandFor: (sandbox: Sandbox) => readonly string[],
  controls: RunControls & Pick<Sandbox, "env">,
): Promise<SandboxResult> {
  const { holder, sandbox } = await readHeldSandbox(file);
  if (liveness(holder) === "ended") throw new SandboxError(`the build that held ${file} open has ended`);
  const closed = new AbortController();
  const watch = setInterval(() => {
    if (!existsSync(file) || liveness(holder) === "ended") closed.abort();
  }, POLL_MILLISECONDS);
  try {
    const signal = AbortSignal.any([closed.signal, ...(controls.signal ? [controls.signal] : [])]);
    return await runSandboxed(commandFor(sandbox), {
      ...sandbox,
      ...controls,
      env: { ...sandbox.env, ...controls.env },
      signal,
    });
  } finally {
    clearInterval(watch);
  }
}

/** Resumes the build that `holdSandbox` paused. */
export async function releaseSandbox(file: string): Promise<void> {
  await readHeldSandbox(file);
  await rm(file, { force: true });
}
