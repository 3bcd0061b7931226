import { existsSync, realpathSync } from "node:fs";
import { UserError } from "../errors/user-error.js";
import { isWithin } from "../fsops/is-within.js";
import type { RunControls, Sandbox, SandboxResult } from "../sandbox/options.js";
import { requireSandbox } from "../sandbox/probe.js";
import { currentUser, hostUserOf } from "../sandbox/user.js";
import { findGroupId, findUser } from "./accounts.js";
import type { ServerConfig } from "./config/server.js";

export const GRACE_SECONDS = 5;
/** As `timeout` exits. */
const TIMED_OUT = 124;
/** What the sandbox shows of the host without being asked. */
const SYSTEM = /^\/(usr|s?bin|lib(32|64|x32)?)\//;
/** The one part of that which it hides. */
const LOCAL_SETTINGS = "/usr/local/etc";

export type BuildSandbox = Sandbox & Pick<RunControls, "graceSeconds">;

export const exitCodeOf = ({ stopped, exitCode }: SandboxResult): number =>
  stopped === "timeout" ? TIMED_OUT : exitCode;

const real = (file: string): string => (existsSync(file) ? realpathSync(file) : file);

/** Throws if a build could read one of these files or directories. */
export function checkHidden({ file, sandbox }: ServerConfig, places: readonly (string | undefined)[]): void {
  for (const place of places.flatMap((each) => (each === undefined ? [] : real(each)))) {
    if (SYSTEM.test(place) && !isWithin(place, LOCAL_SETTINGS)) {
      throw new UserError(`${file}: ${place} lies in a system directory, which every build can read`);
    }
    const shown = sandbox.read_only.find((directory) => isWithin(place, real(directory)));
    if (shown) throw new UserError(`${file}: sandbox.read_only: ${shown} would show ${place} to every build`);
  }
}

/** A build that could read these would see other tenants' builds, or their tokens. */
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
  // In the sandbox, caches in the home directory stay out of the build's files.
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

/** What `[build]` and `[sandbox]` say about every build. Throws if builds cannot run that way here. */
export async function prepareSandbox(config: ServerConfig): Promise<BuildSandbox> {
  const { enabled, network, read_only, max_memory_bytes, max_processes, max_temporary_bytes } = config.sandbox;
  if (enabled) checkPrivacy(config);
  const sandbox = {
    ...(await runAs(config)),
    network,
    // A link among the system's files is there already, and cannot be mounted on.
    mounts: read_only.map((source) => ({ source: SYSTEM.test(source) ? real(source) : source })),
    limits: { memoryBytes: max_memory_bytes, processes: max_processes, temporaryBytes: max_temporary_bytes },
    unsandboxed: !enabled,
    graceSeconds: GRACE_SECONDS,
  };
  hostUserOf(sandbox);
  await requireSandbox(sandbox, "`enabled = false` under [sandbox]");
  return sandbox;
}

/** Also shows these files of the host, and what they link to, unless the host's tools include them. */
export function showing(sandbox: BuildSandbox, files: readonly string[]): BuildSandbox {
  const mounts = sandbox.mounts ?? [];
  const isShown = (file: string): boolean => SYSTEM.test(file) || mounts.some(({ source }) => isWithin(file, source));
  const hidden = [...new Set([...files, ...files.map(real)])].filter((file) => !isShown(file));
  return { ...sandbox, mounts: [...mounts, ...hidden.map((source) => ({ source }))] };
}
