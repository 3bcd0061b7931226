import { existsSync, lstatSync, readdirSync, readlinkSync } from "node:fs";
import path from "node:path";
import { type Mount, type Sandbox, WORK_PATH } from "./options.js";
import { accountOf } from "./user.js";

const HOST_TOOLS = ["usr", "bin", "sbin", "lib", "lib32", "lib64", "libx32"];
/** The entries of the host's `/etc` that build tools need. The rest is hidden, as it holds keys and passwords. */
const HOST_SETTINGS =
  /^(alternatives|ld\.so\.(cache|conf|conf\.d)|ld-musl-.*|(os|lsb)-release|debian_version|protocols|services|java.*|fonts|dpkg|rpm)$/;
/** The parts of dpkg's database that tell the tools which make a Debian package what that depends on. */
const HOST_PACKAGES = ["status", "info", "arch", "diversions"].map((name) => `/var/lib/dpkg/${name}`);
/** `/usr` is visible in the sandbox, but this part of it is hidden because it can hold keys and passwords. */
const HOST_SECRETS = "/usr/local/etc";
const NAME_RESOLUTION = ["/etc/resolv.conf", "/etc/hosts"];
/** The places where distributions keep their trusted TLS certificates. */
export const HOST_TRUST = [
  "/etc/ssl/certs",
  "/etc/ssl/cert.pem",
  "/etc/pki/tls/certs",
  "/etc/pki/ca-trust",
  "/etc/ca-certificates",
];
/** The sandbox never mounts these top-level directories from a root file system, whose copies are of no use. */
const REPLACED = new Set(["dev", "proc", "run", "sys", "tmp"]);
const DEFAULT_TEMPORARY_BYTES = 1024 ** 3;

/** Maps a host path to the path at which bubblewrap can open it. See `exposeMountSources`. */
export type Locate = (source: string) => string;

/** A bubblewrap option with its values, of which the last is the path in the sandbox. */
type Step = readonly string[];

interface System {
  readonly steps: Step[];
  /** The contents of the files that are generated for this run, by their paths in the sandbox. */
  readonly files: Readonly<Record<string, string>>;
}

interface FileSystem extends Pick<System, "files"> {
  readonly args: string[];
}

/**
 * Returns the bubblewrap options that put a top-level entry of `root` in the sandbox, read-only. A symbolic link is
 * recreated and not mounted, because mounting would resolve it on the host.
 */
function mirror(root: string, located: string, name: string): Step[] {
  const entry = lstatSync(path.join(root, name), { throwIfNoEntry: false });
  if (entry?.isSymbolicLink()) return [["--symlink", readlinkSync(path.join(root, name)), `/${name}`]];
  return entry?.isDirectory() || entry?.isFile() ? [["--ro-bind", path.join(located, name), `/${name}`]] : [];
}

const optional = (file: string): Step => ["--ro-bind-try", file, file];

function hostSystem(sandbox: Sandbox): System {
  const { network, workPath = WORK_PATH } = sandbox;
  const { name, uid, gid } = accountOf(sandbox);
  const settings = readdirSync("/etc").filter((setting) => HOST_SETTINGS.test(setting));
  return {
    steps: [
      ...HOST_TOOLS.flatMap((tools) => mirror("/", "/", tools)),
      ["--dir", "/etc"],
      ...settings.map((setting) => optional(`/etc/${setting}`)),
      ...HOST_PACKAGES.map(optional),
      ...(existsSync(HOST_SECRETS) ? ["--tmpfs", "--remount-ro"].map((option) => [option, HOST_SECRETS]) : []),
      ...(network ? [...NAME_RESOLUTION, ...HOST_TRUST].map(optional) : []),
    ],
    files: {
      "/etc/passwd": `${name}:x:${uid}:${gid}::${workPath}:/bin/sh\nroot:x:0:0::/:/bin/sh\nnobody:x:65534:65534::/:/bin/false\n`,
      "/etc/group": `${name}:x:${gid}:\nroot:x:0:\nnogroup:x:65534:\n`,
      ...(network ? {} : { "/etc/hosts": "127.0.0.1 localhost sandbox\n::1 localhost\n" }),
    },
  };
}

/**
 * Returns the options that mount the host's `resolv.conf` and `hosts` over those of a root file system. Only regular
 * files are covered, because a symbolic link could redirect the mount.
 */
function nameResolution(root: string): Step[] {
  const kind = (file: string) => lstatSync(path.join(root, file), { throwIfNoEntry: false });
  return kind("etc")?.isDirectory() ? NAME_RESOLUTION.filter((file) => kind(file)?.isFile()).map(optional) : [];
}

// The root file system is mounted one top-level entry at a time. That leaves the sandbox's `/` free for new mount
// points, which would otherwise have to be created in a tree that builds share.
function downloadedSystem(root: string, { network }: Sandbox, locate: Locate): System {
  const located = locate(root);
  const names = readdirSync(root).filter((name) => !REPLACED.has(name));
  return {
    steps: [...names.flatMap((name) => mirror(root, located, name)), ...(network ? nameResolution(root) : [])],
    files: {},
  };
}

function writableSystem(root: string, { network }: Sandbox, locate: Locate): System {
  return {
    steps: [["--bind", locate(root), "/"], ["--tmpfs", "/run"], ...(network ? nameResolution(root) : [])],
    files: {},
  };
}

export const directoriesInMemory = ({ work, workPath = WORK_PATH }: Sandbox): string[] => [
  "/dev/shm",
  "/tmp",
  ...(work === undefined ? [workPath] : []),
];

export const temporaryBytesOf = ({ limits }: Sandbox): number => limits?.temporaryBytes || DEFAULT_TEMPORARY_BYTES;

/** The work directory and the mounts. Shorter paths come first, as mounting a parent hides the mounts below it. */
export function mountsOf({ work, workPath = WORK_PATH, mounts = [] }: Sandbox): (Mount & { target: string })[] {
  return [...(work === undefined ? [] : [{ source: work, target: workPath, writable: true }]), ...mounts]
    .map((mount) => ({ ...mount, target: path.resolve(mount.target ?? mount.source) }))
    .sort((a, b) => a.target.length - b.target.length);
}

/**
 * Returns the bubblewrap options that build a container's file system, in the order in which they must be applied. With
 * `base`, they build it in that directory for a guest, which mounts its own `/proc`, `/dev` and directories in memory.
 */
export function buildFileSystem(
  sandbox: Sandbox,
  locate: Locate,
  { mayChangeRoot = false, base = "" } = {},
): FileSystem {
  const { root, scratch } = sandbox;
  const rootSystem = mayChangeRoot ? writableSystem : downloadedSystem;
  const system = root === undefined ? hostSystem(sandbox) : rootSystem(root, sandbox, locate);
  const inMemory = directoriesInMemory(sandbox);
  const size = String(temporaryBytesOf(sandbox));
  const own = base
    ? ["/proc", "/sys", ...inMemory].map((target) => ["--dir", target])
    : [
        ["--proc", "/proc"],
        ["--dev", "/dev"],
        ...inMemory.map((target) => ["--perms", "1777", "--size", size, "--tmpfs", target]),
      ];
  const steps = [
    ...system.steps,
    ...own,
    ...mountsOf(sandbox).map(({ source, target, writable }) => [
      writable ? "--bind" : "--ro-bind",
      locate(source),
      target,
    ]),
    ...(base && scratch ? [["--dir", scratch.target]] : []),
  ];
  // bubblewrap would close the parents that it makes for a mount to all but one user, and a guest can have several.
  const under = (step: Step): string[] => {
    const target = `${base}${step.at(-1)}`;
    return ["--dir", path.dirname(target), ...step.with(-1, target)];
  };
  return {
    args: base ? steps.flatMap(under) : steps.flat(),
    files: Object.fromEntries(Object.entries(system.files).map(([file, text]) => [`${base}${file}`, text])),
  };
}
