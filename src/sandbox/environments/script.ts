import { proxyVariablesForScript } from "../../platform/net/proxy.js";
import { runAsContainerRoot } from "../container-root.js";
import type { IdMapping } from "../id-mapping.js";
import { type RunControls, SandboxError } from "../options.js";
import { type EnvironmentDefinition, timeoutOf } from "./definition.js";

const TAIL_BYTES = 2000;
const FILES_PATH = "/run/brep/files";

export type ScriptControls = Pick<RunControls, "signal" | "onOutput">;

export interface Script {
  /** The script's name in error messages. */
  readonly name: string;
  readonly text: string;
  readonly args?: readonly string[];
}

/** The root file system that a script runs in. `files` is the host directory to mount at `/run/brep/files`. */
export interface ScriptTarget {
  readonly root: string;
  readonly files?: string | undefined;
  readonly definition: EnvironmentDefinition;
}

/** Runs an operator's script as the container's root, with the network. Throws if it fails. */
export async function runScript(
  script: Script,
  target: ScriptTarget,
  ids: IdMapping,
  controls: ScriptControls,
): Promise<void> {
  let tail = Buffer.alloc(0);
  const command = ["/bin/sh", "-ec", script.text, script.name, ...(script.args ?? [])];
  const { failure } = await runAsContainerRoot(command, ids, {
    root: target.root,
    mounts: target.files ? [{ source: target.files, target: FILES_PATH }] : [],
    env: { ...proxyVariablesForScript(), ...target.definition.env },
    network: true,
    limits: { timeoutSeconds: timeoutOf(target.definition) },
    mergeOutput: true,
    signal: controls.signal,
    onOutput: (chunk, stream) => {
      tail = Buffer.concat([tail, chunk]).subarray(-TAIL_BYTES);
      return controls.onOutput?.(chunk, stream);
    },
  });
  controls.signal?.throwIfAborted();
  // The error includes the end of the output only if the caller has not already received it.
  const shown = controls.onOutput ? "" : `\n${tail}`.trimEnd();
  if (failure) throw new SandboxError(`the environment's ${script.name} script ${failure}${shown}`);
}
