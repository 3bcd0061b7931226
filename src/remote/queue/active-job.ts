import { messageOf } from "../../platform/errors/message.js";
import { Refusal } from "../../platform/errors/refusal.js";
import { UserError } from "../../platform/errors/user-error.js";
import type { Log } from "../../platform/log/log.js";
import { removeTree } from "../../sandbox/remove-tree.js";
import type { JobDirectories, JobOutcome, JobRunner, JobStatus, RemoteJob } from "./job.js";
import { JobLog } from "./job-log.js";
import type { JobStore } from "./job-store.js";

/** 130 is the exit code that a shell reports for a command that Ctrl-C interrupted. */
const CANCELLED: JobOutcome = { exitCode: 130, error: "the build was cancelled" };
export const SERVER_STOPPED: JobOutcome = { exitCode: 1, error: "the server stopped before the build ended" };

/** A job that is waiting or running. It holds what is needed to run it, interrupt it and record its end. */
export class ActiveJob {
  private readonly interruption = new AbortController();
  private readonly directories: JobDirectories;
  private announceEnd: (job: RemoteJob) => void = () => undefined;
  readonly output: JobLog;
  /**
   * Resolves to the job's last state once its processes have ended and its workspace is removed. The status is `queued`
   * if the server is stopping and will run the job again.
   */
  readonly ended = new Promise<RemoteJob>((resolve) => {
    this.announceEnd = resolve;
  });

  constructor(
    public job: RemoteJob,
    private readonly runner: JobRunner,
    private readonly store: JobStore,
    maxLogBytes: number,
    private readonly log: Log,
  ) {
    this.directories = store.directoriesOf(job.id);
    this.output = new JobLog(this.directories.directory, maxLogBytes);
  }

  interrupt(reason: "cancel" | "stop"): void {
    this.interruption.abort(reason);
  }

  /** Runs the job, unless it was interrupted, and records its end. Never rejects. */
  async complete(): Promise<void> {
    const { signal } = this.interruption;
    const outcome = signal.aborted ? undefined : await this.run();
    if (outcome && !signal.aborted) await this.end(outcome.exitCode || outcome.error ? "failed" : "ready", outcome);
    else if (signal.reason === "cancel") await this.end("cancelled", CANCELLED);
    else if (this.runner.resumable) await this.end("queued");
    else await this.end("failed", SERVER_STOPPED);
  }

  private async run(): Promise<JobOutcome> {
    const setStatus = async (status: JobStatus): Promise<void> => {
      this.job = { ...this.job, status, startedAt: this.job.startedAt ?? Date.now() };
      await this.store.table.update(this.job);
    };
    try {
      await setStatus("building");
      await this.store.makeDirectories(this.directories);
      const { tenant, request } = this.job;
      const { signal } = this.interruption;
      return await this.runner.run({ ...this.directories, tenant, request, signal, log: this.output, setStatus });
    } catch (error) {
      if (error instanceof Refusal || error instanceof UserError) return { exitCode: 1, error: error.message };
      if (!this.interruption.signal.aborted) this.log.error(`the build broke off: ${messageOf(error)}`);
      return { exitCode: 1, error: "internal error; the server's log has the cause" };
    }
  }

  private async end(status: JobStatus, outcome?: JobOutcome): Promise<void> {
    const report = (error: unknown): void => this.log.error(`unable to wind up the build: ${messageOf(error)}`);
    await removeTree(this.directories.workspace).catch(report);
    if (outcome) {
      if (outcome.error) this.output.writeNotice(outcome.error);
      const finished = { ...this.job, status, outcome, finishedAt: Date.now() };
      await this.store.finish(finished, this.runner).catch(report);
      this.job = finished;
      this.log.info(`${status}, exit code ${outcome.exitCode}${outcome.error ? `: ${outcome.error}` : ""}`);
    } else {
      if (this.job.startedAt) this.output.writeNotice("the server stops; the build will start again");
      this.job = { ...this.job, status, startedAt: undefined };
      await this.store.table.update(this.job).catch(report);
    }
    this.output.close();
    this.announceEnd(this.job);
  }
}
