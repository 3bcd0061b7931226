import { buildFileSystem } from "./file-system.js";
import type { IdSpace } from "./id-space.js";
import { environmentOf, Feeds, isolation, type Launch, limited, stage, visiblePath } from "./launch.js";
import type { Limits, RunControls, Sandbox, SandboxResult } from "./options.js";
import { supervise } from "./supervise.js";

/** What package managers need. They count only within the container's user namespace. */
const CAPABILITIES = ["CHOWN", "DAC_OVERRIDE", "FOWNER", "FSETID", "KILL", "SETFCAP", "SETGID", "SETUID", "SYS_CHROOT"];

export interface RootContainer extends Omit<Sandbox, "user" | "unsandboxed"> {
  /** Keeps every capability of the container's namespace, for a command that makes containers of its own. */
  readonly nesting?: boolean;
}

function launchRoot(command: readonly string[], ids: IdSpace, container: RootContainer, limits: Limits): Launch {
  const feeds = new Feeds();
  const { prefix, locate } = stage(container, ids.root, feeds);
  const { args, files } = buildFileSystem(container, locate, true);
  const env = { USER: "root", LOGNAME: "root", ...container.env };
  const capabilities = container.nesting ? ["ALL"] : CAPABILITIES.map((name) => `CAP_${name}`);
  const bubblewrap = feeds.bubblewrap([
    ...(ids.hasManyIds ? [] : ["--unshare-user", "--uid", "0", "--gid", "0"]),
    ...isolation(container.network, environmentOf({ env }, "/root"), feeds),
    ...capabilities.flatMap((name) => ["--cap-add", name]),
    ...args,
    ...feeds.files(files),
    ...["--chdir", visiblePath(container, container.cwd ?? ".")],
  ]);
  return { argv: [...prefix, ...ids.enter, ...bubblewrap, ...limited(command, limits)], isolated: true, feeds };
}

/** Runs a command as the container's root, who may change `root`. On the host it has no privilege. */
export function runAsContainerRoot(
  command: readonly string[],
  ids: IdSpace,
  options: RootContainer & RunControls,
): Promise<SandboxResult> {
  return supervise((limits) => launchRoot(command, ids, options, limits), options.limits ?? {}, options);
}
