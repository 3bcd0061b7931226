import { realpathSync } from "node:fs";
import path from "node:path";
import { hasCode, messageOf } from "../errors/inspect.js";
import { findProgram } from "../process/find-program.js";
import { buildFileSystem, type Locate } from "./file-system.js";
import { KEYRING_FILTER } from "./keyring-filter.js";
import { type HostUser, type Limits, type Sandbox, SandboxError, SYSTEM_PATH, WORK_PATH } from "./options.js";
import { accountOf, canReach, hostUserOf, isRoot } from "./user.js";

export const STATUS_DESCRIPTOR = 3;
export const SOCKET_DESCRIPTOR = 9;
const FIRST_INPUT_DESCRIPTOR = 4;
/** Where root shows a user the paths that lie in directories closed to it. */
const EXPOSED_SOURCES_PATH = "/tmp";

/** A process to start, and what it expects on its descriptors. */
export interface ProcessSpec {
  readonly argv: readonly string[];
  /** Whether bubblewrap reports on `STATUS_DESCRIPTOR`. */
  readonly isolated: boolean;
  readonly inputs: DescriptorInputs;
  readonly user?: HostUser | undefined;
  readonly cwd?: string;
  readonly env?: Readonly<Record<string, string>>;
}

/** Data for the process to read from descriptors, which unlike its arguments no other user can see. */
export class DescriptorInputs {
  readonly byDescriptor = new Map<number, string | Uint8Array>();

  add(data: string | Uint8Array): string {
    const next = FIRST_INPUT_DESCRIPTOR + this.byDescriptor.size;
    const descriptor = next < SOCKET_DESCRIPTOR ? next : next + 1;
    this.byDescriptor.set(descriptor, data);
    return String(descriptor);
  }

  /** The options that make these files, given by path, inside. */
  files(files: Readonly<Record<string, string>>): string[] {
    return Object.entries(files).flatMap(([file, text]) => ["--perms", "0644", "--file", this.add(text), file]);
  }

  /** A bubblewrap command line. It waits for `options`, so the process can be confined before it does anything. */
  bubblewrap(options: readonly string[]): string[] {
    if (options.some((option) => option.includes("\0"))) {
      throw new SandboxError("a path or environment variable has a NUL character");
    }
    return [requireProgram("bwrap", "bubblewrap"), "--args", this.add(`${options.join("\0")}\0`), "--"];
  }
}

export function requireProgram(name: string, systemPackage: string): string {
  const program = findProgram(name);
  if (!program) throw new SandboxError(`${name} is not on PATH: install the ${systemPackage} package`);
  return program;
}

/** The options that every container has. */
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

/** A shell sets the limits inside the new user namespace, where only the sandbox's own processes count. */
export function withResourceLimits(command: readonly string[], { memoryBytes, processes }: Limits): string[] {
  const script = [
    "umask 022 && ulimit -c 0",
    ...(memoryBytes ? [`ulimit -d ${Math.ceil(memoryBytes / 1024)}`] : []),
    // dash has its own letter for this one.
    ...(processes ? [`{ ulimit -u ${Math.ceil(processes)} 2>/dev/null || ulimit -p ${Math.ceil(processes)}; }`] : []),
    'exec "$@"',
  ];
  return ["/bin/sh", "-c", script.join(" && "), "sandbox", ...command];
}

/**
 * bubblewrap opens paths as the user that runs it. Where root keeps one in a directory closed to that user,
 * an outer bubblewrap first mounts them all in the open. Returns its command line, or nothing if none is needed.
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
    prefix: inputs.bubblewrap(["--die-with-parent", "--dev-bind", "/", "/", "--tmpfs", EXPOSED_SOURCES_PATH, ...binds]),
    locate: (source) => `${EXPOSED_SOURCES_PATH}/${sources.indexOf(source)}`,
  };
}

export function environmentOf(sandbox: Sandbox, home: string): Record<string, string> {
  const invalid = Object.keys(sandbox.env ?? {}).find((name) => name === "" || name.includes("="));
  if (invalid !== undefined) throw new SandboxError(`invalid environment variable name ${JSON.stringify(invalid)}`);
  const name = sandbox.userName ?? "build";
  return { PATH: SYSTEM_PATH, HOME: home, USER: name, LOGNAME: name, LANG: "C.UTF-8", ...sandbox.env };
}

/** The name by which a command finds `inside`: that path itself, or the host's when it runs unsandboxed. */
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
    // Without a user namespace, a process limit would count all that this user runs.
    argv: withResourceLimits(command, { ...limits, processes: undefined }),
    isolated: false,
    inputs: new DescriptorInputs(),
    user: sandbox.user && isRoot() ? sandbox.user : undefined,
    cwd: visiblePath(sandbox, sandbox.cwd ?? "."),
    env: environmentOf(sandbox, visiblePath(sandbox, ".")),
  };
}

/** How to start `command` as a build: an ordinary user with a read-only system. */
export function launchBuild(command: readonly string[], sandbox: Sandbox, limits: Limits): ProcessSpec {
  if (sandbox.unsandboxed) return launchOnHost(command, sandbox, limits);
  const user = hostUserOf(sandbox);
  const { uid, gid } = accountOf(sandbox);
  const inputs = new DescriptorInputs();
  const { prefix, locate } = exposeMountSources(sandbox, user, inputs);
  const { args, files } = buildFileSystem(sandbox, locate);
  const bubblewrap = inputs.bubblewrap([
    ...["--unshare-user", "--disable-userns", "--uid", String(uid), "--gid", String(gid)],
    ...isolationOptions(sandbox.network, environmentOf(sandbox, visiblePath(sandbox, ".")), inputs),
    ...args,
    ...inputs.files(files),
    ...["--remount-ro", "/dev", "--remount-ro", "/", "--chdir", visiblePath(sandbox, sandbox.cwd ?? ".")],
  ]);
  const argv = [...bubblewrap, ...withResourceLimits(command, limits)];
  if (prefix.length === 0) return { argv, isolated: true, inputs, user: isRoot() ? user : undefined };
  const stepDown = [requireProgram("setpriv", "util-linux"), `--reuid=${user.uid}`, `--regid=${user.gid}`];
  return { argv: [...prefix, ...stepDown, "--clear-groups", ...argv], isolated: true, inputs };
}
