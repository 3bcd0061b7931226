// The helper process behind `Launcher`. It loads as little as it can.
import type { LaunchEvent, LaunchOrder } from "./launcher.js";
import { runProgram } from "./run.js";

const running = new Map<number, AbortController>();

// Sending fails only when the server is gone, and the disconnect deals with that.
const report = (event: LaunchEvent): unknown => process.send?.(event, undefined, undefined, () => undefined);

async function launch({ id, job }: Required<LaunchOrder>): Promise<void> {
  const stop = new AbortController();
  running.set(id, stop);
  let stderrSize = 0;
  const { failure, stdout } = await runProgram(job.program, job.args, {
    timeoutSeconds: job.timeoutSeconds,
    outputLimit: job.outputLimit,
    signal: stop.signal,
    onStart: (pid) => report({ id, pid }),
    onStderr(chunk) {
      if (stderrSize < job.outputLimit) report({ id, stderr: chunk.subarray(0, job.outputLimit - stderrSize) });
      stderrSize += chunk.length;
    },
  });
  running.delete(id);
  report({ id, outcome: { failure, stdout, stderrDropped: Math.max(stderrSize - job.outputLimit, 0) } });
}

process.on("message", ({ id, job }: LaunchOrder) => {
  if (!job) running.get(id)?.abort();
  else if (process.connected) void launch({ id, job });
});

// No program goes on writing for a server that has ended.
process.on("disconnect", () => {
  for (const stop of running.values()) stop.abort();
});

// The server decides when running programs have had their time.
for (const signal of ["SIGINT", "SIGTERM", "SIGHUP"]) process.on(signal, () => undefined);
