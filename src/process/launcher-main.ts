// The helper process behind `Launcher`. It loads as little as it can.
import type { LauncherCommand, LauncherEvent } from "./launcher.js";
import { runProgram } from "./run.js";

const running = new Map<number, AbortController>();

// Sending fails only when the server is gone, and the disconnect deals with that.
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

// No program goes on writing for a server that has ended.
process.on("disconnect", () => {
  for (const stop of running.values()) stop.abort();
});

// The server decides when running programs have had their time.
for (const signal of ["SIGINT", "SIGTERM", "SIGHUP"]) process.on(signal, () => undefined);
