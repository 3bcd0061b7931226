// This is the helper process that `Launcher` forks. It imports little, because a small process forks faster.
import type { LauncherCommand, LauncherEvent } from "./launcher.js";
import { runProgram } from "./run.js";

const running = new Map<number, AbortController>();

// Send errors are ignored: they mean that the server has gone, which the "disconnect" listener handles.
const report = (event: LauncherEvent): unknown => process.send?.(event, undefined, undefined, () => undefined);

async function launch({ id, invocation }: Required<LauncherCommand>): Promise<void> {
  const stop = new AbortController();
  running.set(id, stop);
  let stderrSize = 0;
  const { failure, stdout } = await runProgram(invocation.program, invocation.args, {
    timeoutSeconds: invocation.timeoutSeconds,
    outputLimit: invocation.outputLimit,
    signal: stop.signal,
    onStart: (pid) => report({ id, pid }),
    onStderr(chunk) {
      if (stderrSize < invocation.outputLimit)
        report({ id, stderr: chunk.subarray(0, invocation.outputLimit - stderrSize) });
      stderrSize += chunk.length;
    },
  });
  running.delete(id);
  report({ id, result: { failure, stdout, stderrDropped: Math.max(stderrSize - invocation.outputLimit, 0) } });
}

process.on("message", ({ id, invocation }: LauncherCommand) => {
  if (!invocation) running.get(id)?.abort();
  else if (process.connected) void launch({ id, invocation });
});

// When the server ends, its programs are killed, so that none changes a request that recovery is settling.
process.on("disconnect", () => {
  for (const stop of running.values()) stop.abort();
});

// Signals such as Ctrl-C reach this process too. It ignores them, so that the server can let programs finish.
for (const signal of ["SIGINT", "SIGTERM", "SIGHUP"]) process.on(signal, () => undefined);
