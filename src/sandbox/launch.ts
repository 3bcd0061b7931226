import { realpathSync } from "node:fs";
import path from "node:path";
import { hasCode } from "../fsops/system-error.js";
import { messageOf } from "../platform/errors/message.js";
import { findProgram } from "../platform/process/find-program.js";
import { buildFileSystem, type Locate } from "./file-system.js";
import { KEYRING_FILTER } from "./keyring-filter.js";
import { type HostUser, type Limits, type Sandbox, SandboxError, SYSTEM_PATH, WORK_PATH } from "./options.js";
import { accountOf, canReach, hostUserOf, isRoot } from "./user.js";

/** The descriptor on which bubblewrap reports the command's process id and exit code. */
export const STATUS_DESCRIPTOR = 3;
/** The descriptor on which a build sends privileged requests. See `PrivilegedRequestServer`. */
export const SOCKET_DESCRIPTOR = 9;
const FIRST_INPUT_DESCRIPTOR = 4;
/** The directory under which `exposeMountSources` mounts the paths. */
const EXPOSED_SOURCES_PATH = "/tmp";

/** Describes a process to start: its command line, its user and the data to send to its descriptors. */
export interface ProcessSpec {
  readonly argv: readonly string[];
  /** Whether the process is bubblewrap, which reports on `STATUS_DESCRIPTOR`, or the command itself. */
  readonly isolated: boolean;
  readonly inputs: DescriptorInputs;
  readonly user?: HostUser | undefined;
  readonly cwd?: string;
  readonly env?: Readonly<Record<string, string>>;
}

/**
 * Data that bubblewrap reads from pipes. Unlike command-line arguments, it is not visible to the host's other users.
 */
export class DescriptorInputs {
  readonly byDescriptor = new Map<number, string | Uint8Array | undefined>();

  add(data: string | Uint8Array): string {
    const descriptor = this.addSocket();
    this.byDescriptor.set(descriptor, data);
    return String(descriptor);
  }

  /** Gives the process a socket that stays open in both directions, and returns its descriptor. */
  addSocket(): number {
    const next = FIRST_INPUT_DESCRIPTOR + this.byDescriptor.size;
    const descriptor = next < SOCKET_DESCRIPTOR ? next : next + 1;
    this.byDescriptor.set(descriptor, undefined);
    return descriptor;
  }

  /** Returns the bubblewrap options that create files in the sandbox. `files` maps their paths to their contents. */
  files(files: Readonly<Record<string, string>>): string[] {
    return Object.entries(files).flatMap(([file, text]) => ["--perms", "0644", "--file", this.add(text), file]);
  }

  /**
   * Returns a command line for bubblewrap that reads `options` from a pipe. It does nothing until they are sent, which
   * leaves time to put it in a control group.
   */
  bubblewrap(options: readonly string[]): string[] {
    refuseNul(options);
    return [requireProgram("bwrap", "bubblewrap"), "--args", this.add(`${options.join("\0")}\0`), "--"];
  }
}

export function refuseNul(words: readonly string[]): void {
  if (words.some((word) => word.includes("\0"))) {
    throw new SandboxError("a path or environment variable has a NUL character");
  }
}

export function requireProgram(name: string, systemPackage: string): string {
  const program = findProgram(name);
  if (!program) throw new SandboxError(`${name} is not on PATH: install the ${systemPackage} package`);
  return program;
}

export const hasNetwork = ({ network, joinNetwork }: Sandbox): boolean => Boolean(network || joinNetwork);

/** Returns the bubblewrap options that all containers share: namespaces, no capabilities, seccomp and the variables. */
export function isolationOptions(
  network: boolean | undefined,
  env: Readonly<Record<string, string>>,
  inputs: DescriptorInputs,
): string[] {
  return [
    ...["--unshare-pid", "--unshare-ipc", "--unshare-uts", "--unshare-cgroup-try", "--hostname", "sandbox"],
    ...(network ? [] : ["--unshare-net"]),
    ...["--die-with-parent", "--new-session", "--cap-drop", "ALL", "--json-status-fd", String(STATUS_DESCRIPTOR)],
    ...["--seccomp", inputs.add(KEYRING_FILTER)],
    ...Object.entries(env).flatMap(([name, value]) => ["--setenv", name, value]),
  ];
}

/**
 * Wraps a command in a shell that sets resource limits. They are set inside the new user namespace, so that the process
 * limit counts only the sandbox's own processes.
 */
export function withResourceLimits(command: readonly string[], { memoryBytes, processes }: Limits): string[] {
  const script = [
    "umask 022 && ulimit -c 0",
    ...(memoryBytes ? [`ulimit -d ${Math.ceil(memoryBytes / 1024)}`] : []),
    // The option for the process limit is `-u` in most shells, but `-p` in dash.
    ...(processes ? [`{ ulimit -u ${Math.ceil(processes)} 2>/dev/null || ulimit -p ${Math.ceil(processes)}; }`] : []),
    'exec "$@"',
  ];
  return ["/bin/sh", "-c", script.join(" && "), "sandbox", ...command];
}

/**
 * Makes the sandbox's mount sources reachable for `user`. bubblewrap runs as that user, who may not be allowed through
 * the directories above a source, such as `/root`. In that case `prefix` is the command line of an outer bubblewrap,
 * run as root, that mounts the sources under `/tmp`; otherwise it is empty.
 */
export function exposeMountSources(
  sandbox: Sandbox,
  user: HostUser,
  inputs: DescriptorInputs,
): { prefix: string[]; locate: Locate } {
  const { root, work, mounts = [] } = sandbox;
  const sources = [root, work, ...mounts.map(({ source }) => source)].filter((source) => source !== undefined);
  const real = sources.map((source) => {
    try {
      return realpathSync.native(source);
    } catch (error) {
      const cause = hasCode(error, "ENOENT") ? "it does not exist" : messageOf(error);
      throw new SandboxError(`cannot mount ${source}: ${cause}`);
    }
  });
  if (!isRoot() || real.every((source) => canReach(source, user))) {
    return { prefix: [], locate: (source) => real[sources.indexOf(source)] ?? source };
  }
  const binds = real.flatMap((source, index) => ["--bind", source, `${EXPOSED_SOURCES_PATH}/${index}`]);
  return {
    prefix: [
      ...inputs.bubblewrap(["--die-with-parent", "--dev-bind", "/", "/", "--tmpfs", EXPOSED_SOURCES_PATH, ...binds]),
      // A process gets the signal of its parent's death only if the parent may signal it. bubblewrap gives up the right
      // to signal other users, so a shell that keeps it stands in between.
      ...["/bin/sh", "-c", '"$@"; exit', "sh"],
    ],
    locate: (source) => `${EXPOSED_SOURCES_PATH}/${sources.indexOf(source)}`,
  };
}

export function environmentOf(sandbox: Sandbox, home: string): Record<string, string> {
  const invalid = Object.keys(sandbox.env ?? {}).find((name) => name === "" || name.includes("="));
  if (invalid !== undefined) throw new SandboxError(`invalid environment variable name ${JSON.stringify(invalid)}`);
  const name = sandbox.userName ?? "build";
  const env = { PATH: SYSTEM_PATH, HOME: home, USER: name, LOGNAME: name, LANG: "C.UTF-8", ...sandbox.env };
  return sandbox.firstOnPath ? { ...env, PATH: `${sandbox.firstOnPath}:${env.PATH}` } : env;
}

/**
 * Returns the path that a command must use for `inside`, a path in the sandbox. If the command runs unsandboxed there
 * are no mounts, so that is the corresponding host path.
 */
export function visiblePath(sandbox: Sandbox, inside: string): string {
  const { work, workPath = WORK_PATH, mounts = [] } = sandbox;
  const wanted = path.resolve(workPath, inside);
  if (!sandbox.unsandboxed) return wanted;
  const [nearest] = [...(work === undefined ? [] : [{ source: work, target: workPath }]), ...mounts]
    .map(({ source, target = source }) => ({ source, rest: path.relative(target, wanted) }))
    .filter(({ rest }) => rest.split("/")[0] !== "..")
    .sort((a, b) => a.rest.length - b.rest.length);
  return nearest ? path.resolve(nearest.source, nearest.rest) : wanted;
}

function launchOnHost(command: readonly string[], sandbox: Sandbox, limits: Limits): ProcessSpec {
  if (sandbox.root !== undefined) throw new SandboxError("a root file system cannot be used without the sandbox");
  return {
    // The process limit is dropped because, outside a user namespace, it would count all of this user's processes.
    argv: withResourceLimits(command, { ...limits, processes: undefined }),
    isolated: false,
    inputs: new DescriptorInputs(),
    user: sandbox.user && isRoot() ? sandbox.user : undefined,
    cwd: visiblePath(sandbox, sandbox.cwd ?? "."),
    env: environmentOf(sandbox, visiblePath(sandbox, ".")),
  };
}

interface Container {
  readonly sandbox: Pick<Sandbox, "user" | "network" | "joinNetwork">;
  /** The user's ids inside the container. */
  readonly account: HostUser;
  readonly inputs: DescriptorInputs;
  /** The prefix that `exposeMountSources` returned. */
  readonly prefix: readonly string[];
  readonly fileSystem: readonly string[];
  readonly env: Readonly<Record<string, string>>;
  readonly cwd: string;
  /** A further group for the host's user, which only root can give. */
  readonly group?: number | undefined;
}

/** Describes the process that runs `command` in a container: as an ordinary user, on a read-only system. */
export function launchAsUser(command: readonly string[], container: Container): ProcessSpec {
  const { sandbox, account, inputs, prefix, fileSystem, env, cwd, group } = container;
  const user = hostUserOf(sandbox);
  const bubblewrap = inputs.bubblewrap([
    ...["--unshare-user", "--disable-userns", "--uid", String(account.uid), "--gid", String(account.gid)],
    ...isolationOptions(hasNetwork(sandbox), env, inputs),
    ...fileSystem,
    ...["--remount-ro", "/dev", "--remount-ro", "/", "--chdir", cwd],
  ]);
  const argv = [...(sandbox.joinNetwork ?? []), ...bubblewrap, ...command];
  if (prefix.length === 0 && !group) return { argv, isolated: true, inputs, user: isRoot() ? user : undefined };
  const stepDown = [requireProgram("setpriv", "util-linux"), `--reuid=${user.uid}`, `--regid=${user.gid}`];
  const groups = group ? `--groups=${group}` : "--clear-groups";
  return { argv: [...prefix, ...stepDown, groups, ...argv], isolated: true, inputs };
}

/** Describes the process that runs `command` as a build on the host's kernel. */
export function launchBuild(command: readonly string[], sandbox: Sandbox, limits: Limits): ProcessSpec {
  if (sandbox.unsandboxed) return launchOnHost(command, sandbox, limits);
  const inputs = new DescriptorInputs();
  const { prefix, locate } = exposeMountSources(sandbox, hostUserOf(sandbox), inputs);
  const { args, files } = buildFileSystem(sandbox, locate);
  return launchAsUser(withResourceLimits(command, limits), {
    sandbox,
    account: accountOf(sandbox),
    inputs,
    prefix,
    fileSystem: [...args, ...inputs.files(files)],
    env: environmentOf(sandbox, visiblePath(sandbox, ".")),
    cwd: visiblePath(sandbox, sandbox.cwd ?? "."),
  });
}
