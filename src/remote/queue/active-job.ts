import { messageOf } from "../../errors/inspect.js";
import { Refusal } from "../../errors/refusal.js";
import { UserError } from "../../errors/user-error.js";
import type { Log } from "../../log/log.js";
import { removeTree } from "../../sandbox/remove-tree.js";
import type { Job, JobPlaces, Outcome, Runner, Status } from "./job.js";
import { JobLog } from "./job-log.js";
import type { JobStore } from "./job-store.js";

/** As a shell reports a command that was interrupted. */
const CANCELLED: Outcome = { exitCode: 130, error: "the build was cancelled" };
export const SERVER_STOPPED: Outcome = { exitCode: 1, error: "the server stopped before the build ended" };

/** A job from its place in the queue to its end. */
export class ActiveJob {
  private readonly interruption = new AbortController();
  private readonly places: JobPlaces;
  private announceEnd: (job: Job) => void = () => undefined;
  readonly output: JobLog;
  /** Resolves once nothing of the job runs and its workspace is gone. It is `queued` if it will run after a restart. */
  readonly ended = new Promise<Job>((resolve) => {
    this.announceEnd = resolve;
  });

  constructor(
    public job: Job,
    private readonly runner: Runner,
    private readonly store: JobStore,
    maxLogBytes: number,
    private readonly log: Log,
  ) {
    this.places = store.placesOf(job.id);
    this.output = new JobLog(this.places.directory, maxLogBytes);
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

  private async run(): Promise<Outcome> {
    const setStatus = async (status: Status): Promise<void> => {
      this.job = { ...this.job, status, startedAt: this.job.startedAt ?? Date.now() };
      await this.store.table.update(this.job);
    };
    try {
      await setStatus("building");
      await this.store.makePlaces(this.places);
      const { tenant, request } = this.job;
      const { signal } = this.interruption;
      return await this.runner.run({ ...this.places, tenant, request, signal, log: this.output, setStatus });
    } catch (error) {
      if (error instanceof Refusal || error instanceof UserError) return { exitCode: 1, error: error.message };
      if (!this.interruption.signal.aborted) this.log.error(`the build broke off: ${messageOf(error)}`);
      return { exitCode: 1, error: "internal error; the server's log has the cause" };
    }
  }

  private async end(status: Status, outcome?: Outcome): Promise<void> {
    const report = (error: unknown): void => this.log.error(`unable to wind up the build: ${messageOf(error)}`);
    await removeTree(this.places.workspace).catch(report);
    if (outcome) {
      if (outcome.error) this.output.note(outcome.error);
      const finished = { ...this.job, status, outcome, finishedAt: Date.now() };
      await this.runner.release?.(this.places).catch(report);
      await this.store.saveFinished(finished).catch(report);
      this.job = finished;
      this.log.info(`${status}, exit code ${outcome.exitCode}${outcome.error ? `: ${outcome.error}` : ""}`);
    } else {
      if (this.job.startedAt) this.output.note("the server stops; the build will start again");
      this.job = { ...this.job, status, startedAt: undefined };
      await this.store.table.update(this.job).catch(report);
    }
    this.output.close();
    this.announceEnd(this.job);
  }
}
