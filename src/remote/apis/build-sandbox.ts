import { existsSync, realpathSync } from "node:fs";
import { isWithin } from "../../fsops/is-within.js";
import { UserError } from "../../platform/errors/user-error.js";
import type { RunControls, Sandbox, SandboxResult } from "../../sandbox/options.js";
import { requireSandbox } from "../../sandbox/probe.js";
import { currentUser, hostUserOf } from "../../sandbox/user.js";
import { findGroupId, findUser } from "../accounts.js";
import type { ServerConfig } from "../config/server.js";

export const GRACE_SECONDS = 5;
/** The exit code of a build that ran out of time. It is the one that the `timeout` command uses. */
export const TIMED_OUT = 124;
/** The host's system directories, which every build can read in its sandbox. */
const SYSTEM_DIRECTORIES = /^\/(usr|s?bin|lib(32|64|x32)?)\//;
/** The sandbox hides this part of /usr from builds, because operators keep configuration and keys there. */
const LOCAL_SETTINGS = "/usr/local/etc";

export type BuildSandbox = Sandbox & Pick<RunControls, "graceSeconds">;

export const exitCodeOf = ({ stopped, exitCode }: SandboxResult): number =>
  stopped === "timeout" ? TIMED_OUT : exitCode;

const real = (file: string): string => (existsSync(file) ? realpathSync(file) : file);

/** Throws if a build could read one of these files or directories. */
export function checkHidden({ file, sandbox }: ServerConfig, places: readonly (string | undefined)[]): void {
  for (const place of places.flatMap((each) => (each === undefined ? [] : real(each)))) {
    if (SYSTEM_DIRECTORIES.test(place) && !isWithin(place, LOCAL_SETTINGS)) {
      throw new UserError(`${file}: ${place} lies in a system directory, which every build can read`);
    }
    const shown = sandbox.read_only.find((directory) => isWithin(place, real(directory)));
    if (shown) throw new UserError(`${file}: sandbox.read_only: ${shown} would show ${place} to every build`);
  }
}

/** Throws if builds could read the server's own files, which hold other tenants' builds and tokens. */
function checkPrivacy(config: ServerConfig): void {
  const { file, build, artifacts, queue, service, sandbox } = config;
  const missing = sandbox.read_only.find((shown) => !existsSync(shown));
  if (missing) throw new UserError(`${file}: sandbox.read_only: there is no ${missing}`);
  const { auth, tls } = service.http;
  const hasTokens = [auth.tokens, ...Object.values(auth.tenants)].flat().length > 0;
  checkHidden(config, [build.workspace_root, artifacts.storage_root, queue.state_dir]);
  checkHidden(config, [service.socket.path, tls.key_path, hasTokens ? file : undefined]);
}

async function runAs({ build, sandbox }: ServerConfig): Promise<Pick<Sandbox, "user" | "userName" | "env">> {
  const { run_as_user, run_as_group } = build;
  // In the sandbox HOME is /tmp, so that the caches that tools write there do not end up among the build's files.
  const home = sandbox.enabled ? "/tmp" : undefined;
  if (!run_as_user && !run_as_group && home) return { env: { HOME: home } };
  const account = await findUser(run_as_user ?? String(currentUser().uid), "build.run_as_user");
  const gid = run_as_group ? await findGroupId(run_as_group, "build.run_as_group") : account.gid;
  return {
    user: run_as_user || run_as_group ? { uid: account.uid, gid } : undefined,
    userName: run_as_user && account.name,
    env: { USER: account.name, LOGNAME: account.name, HOME: home ?? account.home },
  };
}

/** Turns `[build]` and `[sandbox]` into the options for every build. Throws if this machine cannot provide them. */
export async function prepareSandbox(config: ServerConfig): Promise<BuildSandbox> {
  const { enabled, network, read_only, max_memory_bytes, max_processes, max_temporary_bytes } = config.sandbox;
  if (enabled) checkPrivacy(config);
  const sandbox = {
    ...(await runAs(config)),
    network,
    // A symbolic link in a system directory already exists in the sandbox, so its target is mounted instead.
    mounts: read_only.map((source) => ({ source: SYSTEM_DIRECTORIES.test(source) ? real(source) : source })),
    limits: {
      memoryBytes: max_memory_bytes,
      diskBytes: config.build.max_disk_bytes,
      processes: max_processes,
      temporaryBytes: max_temporary_bytes,
    },
    unsandboxed: !enabled,
    graceSeconds: GRACE_SECONDS,
  };
  hostUserOf(sandbox);
  await requireSandbox(sandbox, "`enabled = false` under [sandbox]");
  return sandbox;
}

/** Adds read-only mounts for those of these host files, and of their link targets, that a build cannot see yet. */
export function withHostFiles(sandbox: BuildSandbox, files: readonly string[]): BuildSandbox {
  const mounts = sandbox.mounts ?? [];
  const isShown = (file: string): boolean =>
    SYSTEM_DIRECTORIES.test(file) || mounts.some(({ source }) => isWithin(file, source));
  const hidden = [...new Set([...files, ...files.map(real)])].filter((file) => !isShown(file));
  return { ...sandbox, mounts: [...mounts, ...hidden.map((source) => ({ source, isFixed: true }))] };
}
