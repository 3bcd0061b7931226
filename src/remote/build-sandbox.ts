import { existsSync, realpathSync } from "node:fs";
import { UserError } from "../errors/user-error.js";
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

export type BuildSandbox = Sandbox & Pick<RunControls, "graceSeconds">;

export const exitCodeOf = ({ stopped, exitCode }: SandboxResult): number =>
  stopped === "timeout" ? TIMED_OUT : exitCode;

const real = (file: string): string => (existsSync(file) ? realpathSync(file) : file);

/** A build that could read these would see other tenants' builds, or their tokens. */
function checkPrivacy({ file, build, artifacts, queue, service, sandbox }: ServerConfig): void {
  const directories = [build.workspace_root, artifacts.storage_root, queue.state_dir].map(real);
  const inSystem = directories.find((directory) => SYSTEM.test(directory));
  if (inSystem) throw new UserError(`${file}: ${inSystem} lies in a system directory, which every build can read`);
  const secrets = [...directories, ...[file, service.socket.path, service.http.tls.key_path ?? file].map(real)];
  for (const shown of sandbox.read_only) {
    if (!existsSync(shown)) throw new UserError(`${file}: sandbox.read_only: there is no ${shown}`);
    const exposed = secrets.find((secret) => `${secret}/`.startsWith(real(shown).replace(/\/?$/, "/")));
    if (exposed) throw new UserError(`${file}: sandbox.read_only: ${shown} would show ${exposed} to every build`);
  }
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
  const isShown = (file: string): boolean =>
    SYSTEM.test(file) || mounts.some(({ source }) => `${file}/`.startsWith(`${source}/`));
  const hidden = [...new Set([...files, ...files.map(real)])].filter((file) => !isShown(file));
  return { ...sandbox, mounts: [...mounts, ...hidden.map((source) => ({ source }))] };
}
