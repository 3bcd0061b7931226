import { type ProcessSpec, SOCKET_DESCRIPTOR } from "./launch.js";
import { makeMemoryGroup } from "./memory-group.js";
import type { Limits, RunControls, Sandbox, SandboxResult } from "./options.js";
import { readerOf, takePipes } from "./pipes.js";
import { ProcessTree } from "./process-tree.js";
import { type Execution, supervise } from "./supervise.js";

/** Describes a process, given the limits that it must set itself. */
type Describe = (limits: Limits) => ProcessSpec;

async function start(describe: Describe, limits: Limits, controls: RunControls): Promise<Execution> {
  const group = limits.memoryBytes ? makeMemoryGroup(limits.memoryBytes) : undefined;
  let tree: ProcessTree | undefined;
  try {
    const spec = describe(group ? { ...limits, memoryBytes: undefined } : limits);
    const pipes = await takePipes(controls.inherit === "all" ? 0 : controls.mergeOutput ? 1 : 2);
    const outputs = pipes.map(readerOf);
    const started = new ProcessTree(spec, pipes, controls);
    tree = started;
    if (started.pid !== undefined) group?.add(started.pid);
    started.sendInputs();
    return {
      outputs,
      socket: started.socket(SOCKET_DESCRIPTOR),
      ended: started.ended(),
      isContained: spec.isolated,
      ranCommand: () => started.ranCommand,
      trouble: (exitCode) => (exitCode !== 0 && group?.wasExceeded() ? { stopped: "memory" } : undefined),
      signal: (name) => started.signal(name),
      kill: () => started.kill(),
      [Symbol.dispose]: () => group?.[Symbol.dispose](),
    };
  } catch (error) {
    tree?.kill();
    await tree?.ended().catch(() => undefined);
    group?.[Symbol.dispose]();
    throw error;
  }
}

/**
 * Runs a process on the host's kernel until it ends or exceeds a limit. The limits that `describe` gets include the
 * memory limit only if no control group could be created.
 */
export function runContainer(
  describe: Describe,
  limits: Limits,
  controls: RunControls & Pick<Sandbox, "work">,
): Promise<SandboxResult> {
  return supervise(() => start(describe, limits, controls), limits, controls);
}
