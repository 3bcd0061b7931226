import type { Duplex } from "node:stream";
import { UserError } from "../platform/errors/user-error.js";

/** A host file or directory that is mounted in the sandbox. */
export interface Mount {
  readonly source: string;
  /** The path in the sandbox. The default is the same path as on the host. */
  readonly target?: string | undefined;
  /** Mounts it read-write. The sandbox's user also needs permission to write there; see `chownToSandboxUser`. */
  readonly writable?: boolean | undefined;
  /** Says that it does not change during the build, so that a guest may cache it. */
  readonly isFixed?: boolean | undefined;
}

export interface HostUser {
  readonly uid: number;
  readonly gid: number;
}

/** The limits of one run. A limit that is absent or 0 does not apply. */
export interface Limits {
  readonly timeoutSeconds?: number | undefined;
  /** The limit for standard output and standard error together. */
  readonly outputBytes?: number | undefined;
  /** The limit for all processes together, or for each process if no control group can be created. */
  readonly memoryBytes?: number | undefined;
  /** The most processes and threads that may exist at one time. */
  readonly processes?: number | undefined;
  /** The space that the host's `work` directory may take. It is measured at intervals, and when the command ends. */
  readonly diskBytes?: number | undefined;
  /** The size of each directory that is held in memory: `/tmp`, `/dev/shm`, and the work directory if none is given. */
  readonly temporaryBytes?: number | undefined;
}

/** Describes a virtual machine to run commands in. */
export interface GuestSettings {
  /** Holds the kernel and the initramfs. */
  readonly directory: string;
  readonly kernel: { readonly release: string; readonly sha256: string };
  readonly cpus: number;
  /** The memory for the commands. `limits.memoryBytes` can lower it. */
  readonly memoryBytes: number | undefined;
  /** Runs the commands as the guest's root, who has no more rights on the host than any build. */
  readonly isRoot: boolean;
  /** Further kernel modules to load. */
  readonly modules: readonly string[];
  /** A guest that gives no sign of life for this long is ended. */
  readonly watchdogSeconds: number;
}

/** A Unix socket of the host, and the TCP port at which a container or a guest reaches it. */
export interface Relay {
  readonly socket: string;
  readonly port: number;
}

/** Describes a sandbox. It is plain data, so that `holdSandbox` can save it for another process to use. */
export interface Sandbox {
  /** A root file system, mounted read-only. Default: the host's tools. */
  readonly root?: string | undefined;
  /** The host directory to work in. The sandbox's user becomes its owner. Default: an empty one in memory. */
  readonly work?: string | undefined;
  /** The path of the work directory in the sandbox. Default: `/work`. */
  readonly workPath?: string | undefined;
  /** The command's current directory in the sandbox. A relative path starts at the work directory. */
  readonly cwd?: string | undefined;
  readonly mounts?: readonly Mount[] | undefined;
  /** Variables to set besides `PATH`, `HOME`, `USER`, `LOGNAME` and `LANG`. None is inherited from this process. */
  readonly env?: Readonly<Record<string, string>> | undefined;
  /** A directory in the sandbox that comes before all others on `PATH`, even those of an environment's tools. */
  readonly firstOnPath?: string | undefined;
  /** Shares the host's network. */
  readonly network?: boolean | undefined;
  /** A command prefix that enters a private network, which is then the only network. `network` must be off. */
  readonly joinNetwork?: readonly string[] | undefined;
  /** The host user that runs the command. Only root can choose one, and its default is `nobody`. */
  readonly user?: HostUser | undefined;
  /** If set, the user has this name and its host ids in the sandbox. Otherwise it is `build`, with id 1000. */
  readonly userName?: string | undefined;
  readonly limits?: Limits | undefined;
  /** Runs the command directly on the host, with no isolation and no mounts. Use `visiblePath` to translate paths. */
  readonly unsandboxed?: boolean | undefined;
  /** Runs the command in a virtual machine, which sees the same files. The settings below apply only to a guest. */
  readonly guest?: GuestSettings | undefined;
  /** An empty ext4 disk, mounted at `target`. It is made anew in the host's `file`, which the caller removes. */
  readonly scratch?: { readonly file: string; readonly target: string; readonly bytes: number } | undefined;
  /** Lets the guest reach a socket, at that port of `GUEST_GATEWAY`. */
  readonly relay?: Relay | undefined;
  /** Forwards these TCP ports of an address in the sandbox's network to the same ports of the guest. */
  readonly listen?: { readonly address: string; readonly ports: readonly number[] } | undefined;
}

export interface GuestSandbox extends Sandbox {
  readonly guest: GuestSettings;
  readonly limits: Limits & { readonly memoryBytes: number };
}

export type OutputStream = "stdout" | "stderr";

/** The input, output and cancellation of one run. */
export interface RunControls {
  /** Receives each chunk of output in order. If it returns a promise, no more is read until that has settled. */
  readonly onOutput?: ((chunk: Buffer, stream: OutputStream) => unknown) | undefined;
  /** Sends standard output and error through one pipe, which keeps their order. All of it is reported as `stdout`. */
  readonly mergeOutput?: boolean | undefined;
  readonly input?: string | Uint8Array | undefined;
  /** Gives the command this process's standard input, or all three standard streams, as an interactive shell needs. */
  readonly inherit?: "input" | "all" | undefined;
  readonly signal?: AbortSignal | undefined;
  /** Time between SIGTERM and SIGKILL when a limit or `signal` stops the command. Default: 0, SIGKILL at once. */
  readonly graceSeconds?: number | undefined;
  /** Called when the run starts, with a function that sends a signal to the command's process group. */
  readonly onStart?: ((signalCommand: (signal: NodeJS.Signals) => void) => void) | undefined;
  /** Serves a socket that the command inherits as descriptor 9. The run does not end until this has settled. */
  readonly serveSocket?: ((socket: Duplex, ended: AbortSignal) => Promise<void>) | undefined;
}

/** `guest` means that the virtual machine hung, panicked or ended. */
export type StopReason = "timeout" | "output" | "memory" | "disk" | "abort" | "guest";

export interface SandboxResult {
  /** The exit code as a shell reports it: 128 + N after signal N, and 127 if the command was not found. */
  readonly exitCode: number;
  /** Why the command was stopped, or `undefined` if it ended by itself. */
  readonly stopped: StopReason | undefined;
  /** Why the command failed, worded to follow its name ("exited with code 3"), or `undefined` if it succeeded. */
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
/** The address at which a guest reaches the loopback of its sandbox's network. */
export const GUEST_GATEWAY = "10.0.2.2";
