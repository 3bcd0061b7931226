import { existsSync, lstatSync, readdirSync, readlinkSync } from "node:fs";
import path from "node:path";
import { type Sandbox, WORK_PATH } from "./options.js";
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

interface FileSystem {
  readonly args: string[];
  /** The contents of the files that are generated for this run, by their paths in the sandbox. */
  readonly files: Readonly<Record<string, string>>;
}

/**
 * Returns the bubblewrap options that put a top-level entry of `root` in the sandbox, read-only. A symbolic link is
 * recreated and not mounted, because mounting would resolve it on the host.
 */
function mirror(root: string, located: string, name: string): string[] {
  const entry = lstatSync(path.join(root, name), { throwIfNoEntry: false });
  if (entry?.isSymbolicLink()) return ["--symlink", readlinkSync(path.join(root, name)), `/${name}`];
  return entry?.isDirectory() || entry?.isFile() ? ["--ro-bind", path.join(located, name), `/${name}`] : [];
}

const optional = (file: string): string[] => ["--ro-bind-try", file, file];

function hostSystem(sandbox: Sandbox): FileSystem {
  const { network, workPath = WORK_PATH } = sandbox;
  const { name, uid, gid } = accountOf(sandbox);
  const settings = readdirSync("/etc").filter((setting) => HOST_SETTINGS.test(setting));
  return {
    args: [
      ...HOST_TOOLS.flatMap((tools) => mirror("/", "/", tools)),
      ...["--dir", "/etc"],
      ...settings.flatMap((setting) => optional(`/etc/${setting}`)),
      ...HOST_PACKAGES.flatMap(optional),
      ...(existsSync(HOST_SECRETS) ? ["--tmpfs", HOST_SECRETS, "--remount-ro", HOST_SECRETS] : []),
      ...(network ? [...NAME_RESOLUTION, ...HOST_TRUST].flatMap(optional) : []),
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
function nameResolution(root: string): string[] {
  const kind = (file: string) => lstatSync(path.join(root, file), { throwIfNoEntry: false });
  return kind("etc")?.isDirectory() ? NAME_RESOLUTION.filter((file) => kind(file)?.isFile()).flatMap(optional) : [];
}

// The root file system is mounted one top-level entry at a time. That leaves the sandbox's `/` free for new mount
// points, which would otherwise have to be created in a tree that builds share.
function downloadedSystem(root: string, { network }: Sandbox, locate: Locate): FileSystem {
  const located = locate(root);
  const names = readdirSync(root).filter((name) => !REPLACED.has(name));
  return {
    args: [...names.flatMap((name) => mirror(root, located, name)), ...(network ? nameResolution(root) : [])],
    files: {},
  };
}

function writableSystem(root: string, { network }: Sandbox, locate: Locate): FileSystem {
  return {
    args: ["--bind", locate(root), "/", "--tmpfs", "/run", ...(network ? nameResolution(root) : [])],
    files: {},
  };
}

/** Returns the bubblewrap options that build a container's file system, in the order in which they must be applied. */
export function buildFileSystem(sandbox: Sandbox, locate: Locate, mayChangeRoot = false): FileSystem {
  const { root, work, workPath = WORK_PATH, mounts = [], limits } = sandbox;
  const rootSystem = mayChangeRoot ? writableSystem : downloadedSystem;
  const system = root === undefined ? hostSystem(sandbox) : rootSystem(root, sandbox, locate);
  const size = String(limits?.temporaryBytes || DEFAULT_TEMPORARY_BYTES);
  const inMemory = (target: string): string[] => ["--perms", "1777", "--size", size, "--tmpfs", target];
  const shown = [
    { target: workPath, args: work === undefined ? inMemory(workPath) : ["--bind", locate(work), workPath] },
    ...mounts.map(({ source, target = path.resolve(source), writable }) => ({
      target,
      args: [writable ? "--bind" : "--ro-bind", locate(source), target],
    })),
  ];
  return {
    args: [
      ...system.args,
      ...["--proc", "/proc", "--dev", "/dev", ...inMemory("/dev/shm"), ...inMemory("/tmp")],
      // Shorter paths are mounted first, because mounting a parent directory would hide the mounts below it.
      ...shown.sort((a, b) => a.target.length - b.target.length).flatMap(({ args }) => args),
    ],
    files: system.files,
  };
}
