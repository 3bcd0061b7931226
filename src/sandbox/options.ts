import type { Duplex } from "node:stream";
import { UserError } from "../errors/user-error.js";

/** A host path that is visible inside. */
export interface Mount {
  readonly source: string;
  /** Default: the same path as on the host. */
  readonly target?: string | undefined;
  /** The sandbox's user also needs the right to write there; see `handOver`. */
  readonly writable?: boolean | undefined;
}

export interface HostUser {
  readonly uid: number;
  readonly gid: number;
}

/** A limit that is unset or 0 does not apply. */
export interface Limits {
  readonly timeoutSeconds?: number | undefined;
  /** Standard output and error together. */
  readonly outputBytes?: number | undefined;
  /** For all processes together where a control group can be made, else for each one. */
  readonly memoryBytes?: number | undefined;
  /** Processes and threads at one time. */
  readonly processes?: number | undefined;
  /** The size of each directory that is held in memory: `/tmp`, `/dev/shm`, and the work directory if none is given. */
  readonly temporaryBytes?: number | undefined;
}

/** What a sandbox looks like from inside. Plain data, so it can be stored and entered again. */
export interface Sandbox {
  /** A root file system, mounted read-only. Default: the host's tools. */
  readonly root?: string | undefined;
  /** The host directory to work in, which is handed over to the sandbox's user. Default: an empty one in memory. */
  readonly work?: string | undefined;
  /** Where the work directory appears. Default: `/work`. */
  readonly workPath?: string | undefined;
  /** As seen inside; relative to the work directory. */
  readonly cwd?: string | undefined;
  readonly mounts?: readonly Mount[] | undefined;
  /** Added to `PATH`, `HOME`, `USER`, `LOGNAME` and `LANG`. Nothing is inherited. */
  readonly env?: Readonly<Record<string, string>> | undefined;
  /** Shares the host's network. */
  readonly network?: boolean | undefined;
  /** Who runs the command on the host. Only root can choose, and its default is `nobody`. */
  readonly user?: HostUser | undefined;
  /** Shows that user inside under this name and with its real ids. Default: `build`, with id 1000. */
  readonly userName?: string | undefined;
  readonly limits?: Limits | undefined;
  /** Runs straight on the host, with no isolation and no mounts; see `visiblePath`. */
  readonly unsandboxed?: boolean | undefined;
}

export type OutputStream = "stdout" | "stderr";

/** How one run is fed, watched and stopped. */
export interface RunControls {
  /** Gets each chunk in the order read. While a returned promise is pending, the command's output is held back. */
  readonly onOutput?: ((chunk: Buffer, stream: OutputStream) => unknown) | undefined;
  /** Gives both streams one pipe, so that they keep their exact order. All of it arrives as `stdout`. */
  readonly mergeOutput?: boolean | undefined;
  readonly input?: string | Uint8Array | undefined;
  /** Uses this process's own standard input in place of `input`, or all its streams, as an interactive shell needs. */
  readonly inherit?: "input" | "all" | undefined;
  readonly signal?: AbortSignal | undefined;
  /** Time between SIGTERM and SIGKILL when a limit or `signal` stops the command. Default: 0, SIGKILL at once. */
  readonly graceSeconds?: number | undefined;
  /** Gets a function that signals the command's process group. */
  readonly onStart?: ((signalCommand: (signal: NodeJS.Signals) => void) => void) | undefined;
  /** Serves the socket that the command inherits as descriptor 9. The run ends once this has settled. */
  readonly serveSocket?: ((socket: Duplex, ended: AbortSignal) => Promise<void>) | undefined;
}

export type StopReason = "timeout" | "output" | "memory" | "abort";

export interface SandboxResult {
  /** As a shell reports it: 128 + N after signal N, 127 for a command that was not found. */
  readonly exitCode: number;
  /** Set if the command was stopped from outside. */
  readonly stopped: StopReason | undefined;
  /** Why the run failed, to follow the command's name ("exited with code 3"); `undefined` after a success. */
  readonly failure: string | undefined;
}

/** The sandbox itself could not be set up. A command that fails inside is a result, not an error. */
export class SandboxError extends UserError {
  override readonly name = "SandboxError";
}

export const WORK_PATH = "/work";
/** The user and group id of a build, as seen inside. */
export const BUILD_ID = 1000;
export const SYSTEM_PATH = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";
