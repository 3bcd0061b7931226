import { runContainer } from "./container.js";
import { buildFileSystem } from "./file-system.js";
import type { IdMapping } from "./id-mapping.js";
import {
  DescriptorInputs,
  environmentOf,
  exposeMountSources,
  isolationOptions,
  type ProcessSpec,
  visiblePath,
  withResourceLimits,
} from "./launch.js";
import type { Limits, RunControls, Sandbox, SandboxResult } from "./options.js";

/** The capabilities that package managers need. They apply only inside the container's user namespace. */
const CAPABILITIES = ["CHOWN", "DAC_OVERRIDE", "FOWNER", "FSETID", "KILL", "SETFCAP", "SETGID", "SETUID", "SYS_CHROOT"];

interface RootContainer extends Omit<Sandbox, "user" | "unsandboxed"> {
  /** Gives the command all capabilities in its user namespace, which it needs to create containers of its own. */
  readonly nesting?: boolean;
}

function launchRoot(command: readonly string[], ids: IdMapping, container: RootContainer, limits: Limits): ProcessSpec {
  const inputs = new DescriptorInputs();
  const { prefix, locate } = exposeMountSources(container, ids.root, inputs);
  const { args, files } = buildFileSystem(container, locate, { mayChangeRoot: true });
  const env = { USER: "root", LOGNAME: "root", ...container.env };
  const capabilities = container.nesting ? ["ALL"] : CAPABILITIES.map((name) => `CAP_${name}`);
  const bubblewrap = inputs.bubblewrap([
    ...(ids.hasManyIds ? [] : ["--unshare-user", "--uid", "0", "--gid", "0"]),
    ...isolationOptions(container.network, environmentOf({ env }, "/root"), inputs),
    ...capabilities.flatMap((name) => ["--cap-add", name]),
    ...args,
    ...inputs.files(files),
    ...["--chdir", visiblePath(container, container.cwd ?? ".")],
  ]);
  return {
    argv: [...prefix, ...ids.enter, ...bubblewrap, ...withResourceLimits(command, limits)],
    isolated: true,
    inputs,
  };
}

/** Runs a command as root inside a container, with a writable root file system. It has no privileges on the host. */
export function runAsContainerRoot(
  command: readonly string[],
  ids: IdMapping,
  options: RootContainer & RunControls,
): Promise<SandboxResult> {
  return runContainer((limits) => launchRoot(command, ids, options, limits), options.limits ?? {}, options);
}
