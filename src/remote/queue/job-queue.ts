import { Refusal } from "../../platform/errors/refusal.js";
import type { Log } from "../../platform/log/log.js";
import { ActiveJob, SERVER_STOPPED } from "./active-job.js";
import type { JobDirectories, JobRunner, RemoteJob } from "./job.js";
import { followLog } from "./job-log.js";
import type { JobStore } from "./job-store.js";
import { UploadLimiter, type UploadSlot } from "./upload-limiter.js";

/** A job that was running during this many server crashes may be their cause, so it is not run again. */
const MAX_INTERRUPTIONS = 3;

export interface QueueOptions {
  readonly maxConcurrent: number;
  readonly maxWaiting: number;
  readonly maxUploads: number;
  readonly maxTotalUploadBytes: number;
  readonly maxLogBytes: number;
  readonly onFinished: (job: RemoteJob) => void;
}

export interface SubmittedJob {
  readonly job: RemoteJob;
  readonly ended: Promise<RemoteJob>;
}

/** The directories for a job whose request is still being read. Disposal removes them unless it was submitted. */
export interface JobDraft extends JobDirectories, AsyncDisposable {
  /** The request counts as an upload in progress until it is submitted or disposed of. */
  readonly slot: UploadSlot;
  /** Stores and queues the job. The caller must first flush the files that the job needs in `directory`. */
  submit(runner: JobRunner, tenant: string, request: unknown): Promise<SubmittedJob>;
}

/** Runs jobs of every kind, first in, first out. */
export class JobQueue {
  private readonly active = new Map<string, ActiveJob>();
  private readonly waiting: ActiveJob[] = [];
  private readonly uploads: UploadLimiter;
  private state: "starting" | "open" | "stopping" = "starting";
  runningCount = 0;

  constructor(
    readonly store: JobStore,
    private readonly options: QueueOptions,
    private readonly log: Log,
  ) {
    this.uploads = new UploadLimiter(options.maxUploads, options.maxTotalUploadBytes);
  }

  get waitingCount(): number {
    return this.waiting.length;
  }

  /** Queues the jobs that were unfinished when the server last stopped. They start to run when `open` is called. */
  async recover(runners: readonly JobRunner[]): Promise<void> {
    await this.store.sweep();
    for (const { job, interruptions } of await this.store.table.recover()) {
      const runner = runners.find(({ kind }) => kind === job.kind);
      const directories = this.store.directoriesOf(job.id);
      if (runner?.resumable && interruptions < MAX_INTERRUPTIONS) {
        await this.store.makeDirectories(directories);
        this.enqueue(job, runner);
      } else {
        await this.store.finish({ ...job, status: "failed", outcome: SERVER_STOPPED, finishedAt: Date.now() }, runner);
      }
    }
  }

  open(): void {
    this.state = "open";
    this.startNext();
  }

  /** Interrupts every job. Those that can be resumed stay queued in the database for the next start. */
  async stop(): Promise<void> {
    this.state = "stopping";
    await Promise.all([...this.active.values()].map((entry) => this.interrupt(entry, "stop")));
  }

  async draft(id: string): Promise<JobDraft> {
    this.checkCapacity();
    const directories = this.store.directoriesOf(id);
    let submitted = false;
    const slot = this.uploads.admit();
    const discard = async (): Promise<void> => {
      using _slot = slot;
      if (!submitted) await this.store.removeDirectories(directories);
    };
    await this.store.makeDirectories(directories).catch(async (error) => {
      await discard();
      throw error;
    });
    return {
      ...directories,
      slot,
      submit: async (runner, tenant, request) => {
        this.checkCapacity();
        const unset = { outcome: undefined, startedAt: undefined, finishedAt: undefined };
        const job: RemoteJob = {
          id,
          kind: runner.kind,
          tenant,
          status: "queued",
          request,
          createdAt: Date.now(),
          ...unset,
        };
        await this.store.add(job);
        submitted = true;
        slot[Symbol.dispose]();
        this.log.about(id).info(`${runner.kind} build for tenant ${tenant}: ${JSON.stringify(request).slice(0, 1000)}`);
        return { job, ended: this.enqueue(job, runner).ended };
      },
      [Symbol.asyncDispose]: discard,
    };
  }

  /** Finds a tenant's job. One that is just ending is returned only when its files are in their final state. */
  async find(tenant: string, id: string): Promise<RemoteJob | undefined> {
    const job = await this.store.find(tenant, id);
    if (job?.outcome) await this.active.get(id)?.ended;
    return job;
  }

  /** 1 for the job that starts next; `undefined` for one that is not waiting. */
  position(id: string): number | undefined {
    return this.waiting.findIndex(({ job }) => job.id === id) + 1 || undefined;
  }

  /** Cancels a job and resolves to its last state once it has stopped, or to `undefined` if it had already ended. */
  async cancel(id: string): Promise<RemoteJob | undefined> {
    const entry = this.active.get(id);
    return entry && this.interrupt(entry, "cancel");
  }

  /** Yields the job's log from a byte offset, and waits for more output until the job ends. */
  follow(id: string, offset: number, signal: AbortSignal): AsyncGenerator<Buffer> {
    return followLog(this.store.directoriesOf(id).directory, this.active.get(id)?.output, offset, signal);
  }

  private checkCapacity(): void {
    if (this.state === "stopping") throw new Refusal(503, "the server is stopping", { retryAfter: 10 });
    if (this.waiting.length >= this.options.maxWaiting) {
      throw new Refusal(503, `the queue is full: ${this.waiting.length} builds are waiting`, { retryAfter: 10 });
    }
  }

  private enqueue(job: RemoteJob, runner: JobRunner): ActiveJob {
    const entry = new ActiveJob(job, runner, this.store, this.options.maxLogBytes, this.log.about(job.id));
    this.active.set(job.id, entry);
    this.waiting.push(entry);
    void entry.ended.then((last) => {
      this.active.delete(job.id);
      if (last.outcome) this.options.onFinished(last);
    });
    if (this.state === "stopping") void this.interrupt(entry, "stop");
    this.startNext();
    return entry;
  }

  private interrupt(entry: ActiveJob, reason: "cancel" | "stop"): Promise<RemoteJob> {
    entry.interrupt(reason);
    const index = this.waiting.indexOf(entry);
    if (index >= 0) void this.waiting.splice(index, 1)[0]?.complete();
    return entry.ended;
  }

  private startNext(): void {
    while (this.state === "open" && this.runningCount < this.options.maxConcurrent) {
      const entry = this.waiting.shift();
      if (!entry) return;
      this.runningCount++;
      void entry.complete().then(() => {
        this.runningCount--;
        this.startNext();
      });
    }
  }
}
