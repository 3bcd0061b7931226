import type { EnvironmentLease } from "../../../sandbox/environments/lease.js";
import { visiblePath } from "../../../sandbox/launch.js";
import type { SandboxResult } from "../../../sandbox/options.js";
import type { ServerConfig } from "../../config/server.js";
import { collectInTime } from "../../files/collect.js";
import { selectFiles } from "../../files/select-files.js";
import type { JobOutcome, RunningJob } from "../../queue/job.js";
import { type BuildSandbox, exitCodeOf, GRACE_SECONDS, TIMED_OUT, withHostFiles } from "../build-sandbox.js";
import { Deadline } from "../deadline.js";
import { storeArtifacts } from "./artifacts.js";
import type { EventStream } from "./event-stream.js";
import type { CommandRequest } from "./metadata.js";

/** A command build's full request and its waiting client. It is never stored, since the environment may be secret. */
export interface CommandSession {
  readonly request: CommandRequest;
  readonly events: EventStream;
}

export interface CommandResult {
  readonly timedOut: boolean;
}

interface Surroundings {
  readonly lease: EnvironmentLease;
  readonly sandbox: BuildSandbox;
}

async function execute(
  job: RunningJob,
  { request, events }: CommandSession,
  { lease, sandbox }: Surroundings,
  deadline: Deadline,
): Promise<SandboxResult> {
  const { program, args, cwd, env, timeoutSeconds, mergeOutput } = request;
  // A client that stops reading blocks the build, as a full pipe would. After the timeout, the server stops waiting.
  const stopWaiting = new AbortController();
  const giveUp = (): void => stopWaiting.abort();
  let timer: NodeJS.Timeout | undefined;
  try {
    return await lease.run([program, ...args], {
      ...withHostFiles(sandbox, [program]),
      work: job.workspace,
      cwd,
      env: { ...sandbox.env, ...env },
      limits: { ...sandbox.limits, timeoutSeconds },
      mergeOutput,
      signal: job.signal,
      onStart() {
        deadline.start();
        timer = setTimeout(giveUp, (timeoutSeconds + GRACE_SECONDS + 1) * 1000);
      },
      onOutput(chunk, stream) {
        job.log.write(chunk);
        return events.sendOutput(chunk, stream, stopWaiting.signal);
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
  session: CommandSession,
  surroundings: Surroundings,
  config: ServerConfig,
): Promise<JobOutcome<CommandResult>> {
  session.events.send({ type: "build", id: job.id, status: "started" });
  const { artifacts, timeoutSeconds } = session.request;
  const deadline = new Deadline(timeoutSeconds);
  const run = await execute(job, session, surroundings, deadline);
  const outcome = { exitCode: exitCodeOf(run), result: { timedOut: run.stopped === "timeout" } };
  if (run.stopped === "memory" || run.stopped === "disk" || run.stopped === "guest") {
    return { ...outcome, exitCode: outcome.exitCode || 1, error: `the command ${run.failure}` };
  }
  if (run.failure) return outcome;

  const collected = await collectInTime("the artifacts", deadline.millisecondsLeft, job.signal, async (signal) => {
    const tree = { root: job.workspace, seenAs: visiblePath({ ...surroundings.sandbox, work: job.workspace }, ".") };
    const files = await selectFiles(tree, artifacts, config.build.max_extracted_files, signal);
    if (files.length === 0) return outcome;
    return { ...outcome, files: [await storeArtifacts(files, job.directory, signal, config.artifacts.max_bytes)] };
  });
  const error = `the build's ${timeoutSeconds} seconds ran out while its artifacts were being collected`;
  return collected ?? { exitCode: TIMED_OUT, error, result: { timedOut: true } };
}
