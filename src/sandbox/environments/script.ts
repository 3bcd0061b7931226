import { proxyVariablesForScript } from "../../net/proxy.js";
import { runAsContainerRoot } from "../container-root.js";
import type { IdSpace } from "../id-space.js";
import { type RunControls, SandboxError } from "../options.js";
import { type EnvironmentDefinition, timeoutOf } from "./definition.js";

const TAIL_BYTES = 2000;
const FILES_PATH = "/run/brep/files";

export type Progress = Pick<RunControls, "signal" | "onOutput">;

export interface Script {
  /** What to call it in an error. */
  readonly name: string;
  readonly text: string;
  readonly args?: readonly string[];
}

/** A root file system, with what its scripts need. */
export interface Tree {
  readonly root: string;
  readonly files?: string | undefined;
  readonly definition: EnvironmentDefinition;
}

/** Runs an operator's script as the container's root, with the network. Throws if it fails. */
export async function runScript(script: Script, tree: Tree, ids: IdSpace, progress: Progress): Promise<void> {
  let tail = Buffer.alloc(0);
  const command = ["/bin/sh", "-ec", script.text, script.name, ...(script.args ?? [])];
  const { failure } = await runAsContainerRoot(command, ids, {
    root: tree.root,
    mounts: tree.files ? [{ source: tree.files, target: FILES_PATH }] : [],
    env: { ...proxyVariablesForScript(), ...tree.definition.env },
    network: true,
    limits: { timeoutSeconds: timeoutOf(tree.definition) },
    mergeOutput: true,
    signal: progress.signal,
    onOutput: (chunk, stream) => {
      tail = Buffer.concat([tail, chunk]).subarray(-TAIL_BYTES);
      return progress.onOutput?.(chunk, stream);
    },
  });
  progress.signal?.throwIfAborted();
  // Output that the caller has already been given is not repeated.
  const shown = progress.onOutput ? "" : `\n${tail}`.trimEnd();
  if (failure) throw new SandboxError(`the environment's ${script.name} script ${failure}${shown}`);
}
