import { visiblePath } from "../../sandbox/launch.js";
import type { SandboxResult } from "../../sandbox/options.js";
import { runSandboxed } from "../../sandbox/run.js";
import { type BuildSandbox, exitCodeOf, GRACE_SECONDS, showing } from "../build-sandbox.js";
import type { ServerConfig } from "../config/server.js";
import { collecting } from "../files/collect.js";
import { selectFiles } from "../files/select-files.js";
import type { Outcome, RunningJob } from "../queue/job.js";
import { storeArtifacts } from "./artifacts.js";
import type { EventStream } from "./event-stream.js";
import type { CommandRequest } from "./metadata.js";

/** A command build and the client that waits for it. It lives in memory only, as its variables may be secret. */
export interface Session {
  readonly request: CommandRequest;
  readonly events: EventStream;
}

export interface CommandResult {
  readonly timedOut: boolean;
}

async function execute(job: RunningJob, { request, events }: Session, sandbox: BuildSandbox): Promise<SandboxResult> {
  const { program, args, cwd, env, timeoutSeconds, mergeOutput } = request;
  // A client that stops reading holds the build back, as a pipe would, but keeps its place no longer than the timeout.
  const impatience = new AbortController();
  const giveUp = (): void => impatience.abort();
  const timer = setTimeout(giveUp, (timeoutSeconds + GRACE_SECONDS + 1) * 1000);
  try {
    return await runSandboxed([program, ...args], {
      ...showing(sandbox, [program]),
      work: job.workspace,
      cwd,
      env: { ...sandbox.env, ...env },
      limits: { ...sandbox.limits, timeoutSeconds },
      mergeOutput,
      signal: job.signal,
      onOutput(chunk, stream) {
        job.log.write(chunk);
        return events.sendOutput(chunk, stream, impatience.signal);
      },
    });
  } finally {
    clearTimeout(timer);
    giveUp();
  }
}

/** Runs the command in the job's workspace, which holds the sources, and after a success packs the artifacts. */
export async function runCommand(
  job: RunningJob,
  session: Session,
  sandbox: BuildSandbox,
  config: ServerConfig,
): Promise<Outcome<CommandResult>> {
  session.events.send({ type: "build", id: job.id, status: "started" });
  const run = await execute(job, session, sandbox);
  const outcome = { exitCode: exitCodeOf(run), result: { timedOut: run.stopped === "timeout" } };
  if (run.stopped === "memory") return { ...outcome, error: `the command ${run.failure}` };
  if (run.failure) return outcome;

  return collecting("the artifacts", async () => {
    const tree = { root: job.workspace, seenAs: visiblePath({ ...sandbox, work: job.workspace }, ".") };
    const files = await selectFiles(tree, session.request.artifacts, config.build.max_extracted_files);
    if (files.length === 0) return outcome;
    return { ...outcome, files: [await storeArtifacts(files, job, config.artifacts.max_bytes)] };
  });
}
