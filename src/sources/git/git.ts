import { UserError } from "../../platform/errors/user-error.js";
import type { HttpProxy } from "../../platform/net/proxy.js";
import { type ProgramResult, runProgram } from "../../platform/process/run.js";

/** A git command that failed. The message has git's own reason, and no credentials. */
export class GitError extends UserError {
  override readonly name = "GitError";
}

interface GitOptions {
  readonly signal?: AbortSignal | undefined;
  /**
   * Lets git use the system user's configuration, credentials and proxy. Set it only for repositories that the operator
   * named, so that an untrusted URL cannot use them.
   */
  readonly trusted?: boolean;
}

export interface GitCall {
  /** git settings. They go in the environment, which other users cannot read. A list gives a key several values. */
  readonly config?: Readonly<Record<string, string | readonly string[]>>;
  readonly env?: NodeJS.ProcessEnv;
  readonly input?: string;
  readonly outputLimit?: number;
  readonly signal?: AbortSignal;
}

/** These settings keep git from starting background processes and from running a repository's own code. */
const ALWAYS = {
  "core.hooksPath": "/dev/null",
  "core.fsmonitor": "false",
  "gc.auto": "0",
  "maintenance.auto": "false",
  "protocol.ext.allow": "never",
};

/** These variables are removed because they would point git at another repository, as they do inside a git hook. */
const REPOSITORY_VARIABLE = /^GIT_(DIR|WORK_TREE|INDEX_FILE|COMMON_DIR|NAMESPACE|(ALTERNATE_)?OBJECT_DIRECTOR.*)$/;
const PERSONAL_VARIABLE =
  /^(GIT_(?!(PROXY_)?SSL_CA|EXEC_PATH)|SSH_ASKPASS|XDG_CONFIG_HOME$|NETRC$|CURL_HOME$)|_PROXY$/i;

/** Runs git in one directory. */
export class Git {
  constructor(
    readonly directory: string,
    private readonly options: GitOptions = {},
  ) {}

  /** Runs git and resolves to its standard output. Throws a `GitError` whose message starts with `failure`. */
  async run(args: readonly string[], failure: string, call: GitCall = {}): Promise<Buffer> {
    const run = await this.attempt(args, call);
    if (run.failure) throw new GitError(`${failure}: ${reasonOf(run)}`);
    return run.stdout;
  }

  /** Runs git and returns the result even if git fails. Throws only if it was aborted. */
  async attempt(args: readonly string[], call: GitCall = {}): Promise<ProgramResult> {
    const { input, outputLimit, signal = this.options.signal } = call;
    signal?.throwIfAborted();
    const run = await runProgram("git", args, {
      cwd: this.directory,
      env: this.environment(call),
      input,
      outputLimit,
      signal,
    });
    signal?.throwIfAborted();
    return run;
  }

  private environment({ config, env }: GitCall): NodeJS.ProcessEnv {
    const { trusted } = this.options;
    const unwanted = Object.keys(process.env).filter((name) =>
      (trusted ? REPOSITORY_VARIABLE : PERSONAL_VARIABLE).test(name),
    );
    const inherited = trusted ? Number(process.env.GIT_CONFIG_COUNT) || 0 : 0;
    const settings = Object.entries({ ...ALWAYS, ...config }).flatMap(([key, values]) =>
      [values].flat().map((value) => [key, value]),
    );
    return {
      ...Object.fromEntries(unwanted.map((name) => [name, undefined])),
      // HOME is hidden so that git and curl cannot read the user's `.gitconfig` and `.netrc`.
      ...(trusted ? {} : { HOME: "/nonexistent", GIT_CONFIG_NOSYSTEM: "1" }),
      ...Object.fromEntries(
        settings.flatMap(([key, value], index) => [
          [`GIT_CONFIG_KEY_${inherited + index}`, key],
          [`GIT_CONFIG_VALUE_${inherited + index}`, value],
        ]),
      ),
      GIT_CONFIG_COUNT: String(inherited + settings.length),
      GIT_TERMINAL_PROMPT: "0",
      GIT_NO_REPLACE_OBJECTS: "1",
      LC_ALL: "C",
      ...env,
    };
  }
}

/** Says in one line why a git command failed. `proxy` is the proxy that git was told to use. */
export function reasonOf(run: ProgramResult, proxy?: HttpProxy): string {
  if (!proxy) return ownReasonOf(run);
  // curl's message for a proxy's refusal differs between its versions.
  const [, status] =
    /(?:tunnel failed, response|Received HTTP code|returned error:(?= 407)) (\d+)/.exec(run.stderr) ?? [];
  return status ? proxy.refusal(Number(status)).message : `${ownReasonOf(run)}, through ${proxy}`;
}

function ownReasonOf({ failure, exitCode, stderr }: ProgramResult): string {
  if (/terminal prompts disabled|Authentication failed/.test(stderr))
    return "it does not exist, or needs credentials that were not given or not accepted";
  const lines = stderr.split(/[\r\n]+/).filter((line) => line.trim() && !/^(hint|warning|remote):/i.test(line));
  if (exitCode === undefined || lines.length === 0) return `git ${failure}`;
  return lines
    .slice(0, 2)
    .map((line) => line.replace(/^(fatal|error): /, "").trim())
    .join(" ")
    .replace(/\/\/[^/@\s]*@/g, "//")
    .slice(0, 300);
}
