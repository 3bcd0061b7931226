import { open } from "node:fs/promises";
import path from "node:path";
import { Environments } from "../../../sandbox/environments/environments.js";
import type { EnvironmentLease } from "../../../sandbox/environments/lease.js";
import { visiblePath } from "../../../sandbox/launch.js";
import type { SandboxResult } from "../../../sandbox/options.js";
import type { ServerConfig } from "../../config/server.js";
import { collectInTime } from "../../files/collect.js";
import { selectFiles } from "../../files/select-files.js";
import { removeUploads } from "../../http/upload.js";
import type { JobDirectories, JobOutcome, RemoteJob, ResultFile, RunningJob } from "../../queue/job.js";
import { type BuildSandbox, exitCodeOf, prepareSandbox, TIMED_OUT, withHostFiles } from "../build-sandbox.js";
import { Deadline } from "../deadline.js";
import type { JobApi, JobApiContext, RequestReader } from "../job-api.js";
import { chooseEnvironment, type EnvironmentChoice } from "./choose-environment.js";
import { placeInputs } from "./place-inputs.js";
import { type KernelTarget, parseQueuedRequest, type QueuedRequest } from "./request.js";
import { type QueuedSettings, queuedSettings } from "./settings.js";
import { STAP_FIELD, STAP_VERSION, stapOptions, stapRoutes } from "./stap-client.js";
import { storeFiles } from "./store-files.js";

/** The result's JSON lists every file, so their number is limited. */
const MAX_RESULT_FILES = 10_000;

interface QueuedResult {
  readonly backend: EnvironmentChoice["backend"];
  /** The release of the kernel that the command ran on, if that was a guest's. */
  readonly guest_kernel?: string | undefined;
}

/** The SystemTap compile server's API. It runs the operator's command with the client's arguments for a kernel. */
class QueuedApi implements JobApi<QueuedRequest, QueuedResult> {
  readonly kind = "queued";
  readonly resumable = true;
  readonly removable = true;
  readonly reader: RequestReader<QueuedRequest> = {
    requestDescription: "queued builds, which have kver, arch and cmd_args",
    recognizes: ({ parameters }) =>
      parameters.some(({ name }) => ["kver", "arch", "cmd_args", STAP_FIELD].includes(name)),
    accept: async (upload) => {
      const request = parseQueuedRequest(upload);
      this.choose(request);
      return request;
    },
  };
  readonly router = stapRoutes();

  constructor(
    private readonly config: ServerConfig,
    private readonly settings: QueuedSettings,
    private readonly sandbox: BuildSandbox,
    private readonly environments: Environments,
  ) {}

  async run(job: RunningJob<QueuedRequest>): Promise<JobOutcome<QueuedResult>> {
    const inputs = await placeInputs(job, this.config.build);
    // The environment is chosen again, because the server may have restarted with others since it accepted the job.
    const choice = this.choose(job.request);
    await using lease = await this.environments.acquire(choice.definition, {
      signal: job.signal,
      onOutput: (chunk) => job.log.write(chunk),
    });
    const timeoutSeconds = this.settings.timeout_sec ?? this.config.build.timeouts.default_sec;
    const deadline = new Deadline(timeoutSeconds);
    const options = stapOptions(inputs, this.treeOf(job).seenAs);
    const run = await this.execute(job, { ...choice, args: [...options, ...choice.args] }, lease, deadline);
    const result = { backend: choice.backend, guest_kernel: lease.guest?.kernel.release };
    if (run.stopped) return { exitCode: exitCodeOf(run) || 1, error: `the command ${run.failure}`, result };
    const files = await collectInTime("the files", deadline.millisecondsLeft, job.signal, (signal) =>
      this.keepFiles(job, inputs, signal),
    );
    if (files) return { exitCode: run.exitCode, files, result };
    const error = `the build's ${timeoutSeconds} seconds ran out while its files were being collected`;
    return { exitCode: TIMED_OUT, error, result };
  }

  release({ directory }: JobDirectories): Promise<void> {
    return removeUploads(directory);
  }

  describe({ request, outcome }: RemoteJob<QueuedRequest, QueuedResult>): Record<string, unknown> {
    // `stap` cannot parse a reply that arrives in several pieces, as one with a long script among its arguments would.
    const more = request.stap ? { version: STAP_VERSION } : { cmd_args: request.args };
    return { kver: request.kver, arch: request.arch, ...more, ...outcome?.result };
  }

  private choose(target: KernelTarget): EnvironmentChoice {
    return chooseEnvironment(this.settings, target, !this.sandbox.unsandboxed);
  }

  private async execute(
    job: RunningJob<QueuedRequest>,
    choice: EnvironmentChoice,
    lease: EnvironmentLease,
    deadline: Deadline,
  ): Promise<SandboxResult> {
    const { signal, log } = job;
    const sandbox = { ...this.sandbox, env: { ...this.sandbox.env, ...choice.definition.env } };
    await using stdout = await open(path.join(job.directory, "stdout"), "w", 0o600);
    await using stderr = await open(path.join(job.directory, "stderr"), "w", 0o600);
    const run = await lease.run([choice.program, ...choice.args, ...job.request.args], {
      ...(choice.backend === "local" ? withHostFiles(sandbox, [choice.program, ...choice.requires]) : sandbox),
      work: job.workspace,
      limits: { ...sandbox.limits, timeoutSeconds: deadline.seconds, outputBytes: this.config.build.max_log_bytes },
      signal,
      onStart: deadline.start,
      onOutput(chunk, stream) {
        log.write(chunk);
        return (stream === "stdout" ? stdout : stderr).appendFile(chunk);
      },
    });
    await Promise.all([stdout.sync(), stderr.sync()]);
    return run;
  }

  private treeOf({ workspace }: JobDirectories) {
    return { root: workspace, seenAs: visiblePath({ ...this.sandbox, work: workspace }, ".") };
  }

  private async keepFiles(
    job: JobDirectories,
    inputs: ReadonlySet<string>,
    signal: AbortSignal,
  ): Promise<ResultFile[]> {
    const tree = this.treeOf(job);
    const found = await selectFiles(tree, { include: this.settings.files, exclude: [] }, MAX_RESULT_FILES, signal);
    const made = found.filter(({ name }) => !inputs.has(name));
    return storeFiles(
      tree,
      made,
      job.directory,
      this.config.artifacts.max_bytes ?? this.config.build.max_extracted_bytes,
      signal,
    );
  }
}

export async function openQueuedApi({ config, log }: JobApiContext): Promise<JobApi> {
  const settings = queuedSettings(config);
  const directory = path.join(config.queue.state_dir, "environments");
  const environments = new Environments({ directory, log, keep: settings.keep_environments });
  return new QueuedApi(config, settings, await prepareSandbox(config), environments);
}
