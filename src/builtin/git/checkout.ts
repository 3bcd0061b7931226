import path from "node:path";
import { acquireLock, type Lock, LockTimeout } from "../../fsops/lock.js";
import { Refusal } from "../../platform/errors/refusal.js";
import type { Log } from "../../platform/log/log.js";
import { type ProgramResult, type RunOptions, runProgram } from "../../platform/process/run.js";

/** git can detect a stalled transfer only over HTTP, so the other transports rely on this timeout. */
const COMMAND_TIMEOUT_SECONDS = 600;
const LOCK_TIMEOUT_SECONDS = 30;
const OPTIONS = ["--literal-pathspecs", "-c", "http.lowSpeedLimit=1", "-c", "http.lowSpeedTime=10"];
const ENVIRONMENT = {
  GIT_TERMINAL_PROMPT: "0",
  GIT_DIR: undefined,
  GIT_WORK_TREE: undefined,
  GIT_INDEX_FILE: undefined,
};

export interface GitContext {
  readonly log: Log;
  readonly signal: AbortSignal;
}

export interface Identity {
  readonly name: string;
  readonly email: string;
}

export const unavailable = (): Refusal => new Refusal(503, "submission service temporarily unavailable");

const isRemote = (url: string): boolean => /^(?!file:)[^/]+:/i.test(url);
const describe = (command: string | undefined, { failure, stderr }: ProgramResult): string =>
  `git ${command} ${failure}: ${stderr.trim()}`;

/**
 * A working tree of one of the operator's own git repositories. These are trusted, unlike a client's, so git runs with
 * the server user's configuration, including credentials, hooks, filters and commit signing.
 */
export class Checkout {
  constructor(
    readonly directory: string,
    private readonly context: GitContext,
  ) {}

  async clone(url: string): Promise<void> {
    const args = ["clone", "--quiet", "--single-branch", "--depth=1", "--origin=origin", "--", url, this.directory];
    const run = await this.attempt(args, { cwd: undefined });
    if (run.failure) throw this.unreachable(url, describe("clone", run));
  }

  /** Resets to the remote's latest commit, dropping any local one. Resolves to whether `HEAD` changed. */
  async catchUp(): Promise<boolean> {
    await this.fetch("--depth=1");
    const [ours, theirs] = (await this.git(["rev-parse", "HEAD", "@{upstream}"])).split("\n");
    if (ours !== theirs) await this.git(["reset", "--quiet", "--hard", "@{upstream}"]);
    return ours !== theirs;
  }

  async pull(): Promise<void> {
    await this.fetch();
    // The merge is never aborted, because killing it would leave git's lock file behind in the shared working tree.
    await this.git(["merge", "--quiet", "--ff-only", "@{upstream}"], { signal: undefined });
  }

  /** Locks a shared working tree against other handlers, or throws a 503 `Refusal` if it stays busy. */
  async lock(): Promise<Lock> {
    const gitDirectory = (await this.git(["rev-parse", "--absolute-git-dir"])).trimEnd();
    const { signal } = this.context;
    return acquireLock(path.join(gitDirectory, "brep-submit"), LOCK_TIMEOUT_SECONDS, { signal }).catch((error) => {
      throw error instanceof LockTimeout ? new Refusal(503, "submission service is busy") : error;
    });
  }

  async files(): Promise<string[]> {
    return (await this.git(["ls-files", "-z"], { outputLimit: 256 * 1024 * 1024 })).split("\0").slice(0, -1);
  }

  /** Commits the current state of these paths, including deletions. */
  async commit(paths: readonly string[], message: string, author: Identity, committer: Identity): Promise<void> {
    await this.git(["add", "--force", "--", ...paths]);
    const env = {
      ...ENVIRONMENT,
      GIT_AUTHOR_NAME: author.name,
      GIT_AUTHOR_EMAIL: author.email,
      GIT_COMMITTER_NAME: committer.name,
      GIT_COMMITTER_EMAIL: committer.email,
    };
    await this.git(["commit", "--quiet", "--cleanup=whitespace", "--file=-"], { env, input: message });
  }

  /** Pushes `HEAD`. Resolves to an error message if the push failed. */
  async push(): Promise<string | undefined> {
    const run = await this.attempt(["push", "--quiet", "origin", "HEAD"]);
    return run.failure && describe("push", run);
  }

  private async fetch(...options: string[]): Promise<void> {
    const run = await this.attempt(["fetch", "--quiet", ...options]);
    if (run.failure) throw this.unreachable(await this.git(["ls-remote", "--get-url"]), describe("fetch", run));
  }

  /** An unreachable server may come back, so it gets a 503. A bad local path is an error in the configuration. */
  private unreachable(url: string, why: string): Error {
    if (!isRemote(url)) return new Error(why);
    this.context.log.error(why);
    return unavailable();
  }

  private async git(args: readonly string[], options: RunOptions = {}): Promise<string> {
    const run = await this.attempt(args, options);
    if (run.failure) throw new Error(`${this.directory}: ${describe(args[0], run)}`);
    return run.stdout.toString();
  }

  private async attempt(args: readonly string[], options: RunOptions = {}): Promise<ProgramResult> {
    const { signal } = this.context;
    const usual = { cwd: this.directory, env: ENVIRONMENT, timeoutSeconds: COMMAND_TIMEOUT_SECONDS, signal };
    const run = await runProgram("git", [...OPTIONS, ...args], { ...usual, ...options });
    if (run.failure) signal.throwIfAborted();
    return run;
  }
}
