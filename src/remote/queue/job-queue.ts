import { Refusal } from "../../errors/refusal.js";
import type { Log } from "../../log/log.js";
import { ActiveJob, SERVER_STOPPED } from "./active-job.js";
import type { Job, JobPlaces, Runner } from "./job.js";
import { followLog } from "./job-log.js";
import type { JobStore } from "./job-store.js";

/** A job that was running at this many crashes may be their cause. */
const MAX_INTERRUPTIONS = 3;

export interface QueueOptions {
  readonly maxConcurrent: number;
  readonly maxWaiting: number;
  readonly maxLogBytes: number;
  readonly onFinished: (job: Job) => void;
}

export interface Submitted {
  readonly job: Job;
  readonly ended: Promise<Job>;
}

/** The directories of a job to be. They are removed unless it is submitted. */
export interface Draft extends JobPlaces, AsyncDisposable {
  /** Resolves once the job is on disk. Flush the files that it needs in `directory` first. */
  submit(runner: Runner, tenant: string, request: unknown): Promise<Submitted>;
}

/** Runs jobs of every kind, first in, first out. */
export class JobQueue {
  private readonly active = new Map<string, ActiveJob>();
  private readonly waiting: ActiveJob[] = [];
  private state: "starting" | "open" | "stopping" = "starting";
  runningCount = 0;

  constructor(
    readonly store: JobStore,
    private readonly options: QueueOptions,
    private readonly log: Log,
  ) {}

  get waitingCount(): number {
    return this.waiting.length;
  }

  /** Takes up the jobs that the last server left unfinished, in their order. They run once `open` is called. */
  async recover(runners: readonly Runner[]): Promise<void> {
    await this.store.sweep();
    for (const { job, interruptions } of await this.store.table.recover()) {
      const runner = runners.find(({ kind }) => kind === job.kind);
      const places = this.store.placesOf(job.id);
      if (runner?.resumable && interruptions < MAX_INTERRUPTIONS) {
        await this.store.makePlaces(places);
        this.enqueue(job, runner);
      } else {
        await runner?.release?.(places);
        await this.store.saveFinished({ ...job, status: "failed", outcome: SERVER_STOPPED, finishedAt: Date.now() });
      }
    }
  }

  open(): void {
    this.state = "open";
    this.startNext();
  }

  /** Ends what runs. Resumable jobs stay queued for the next server. */
  async stop(): Promise<void> {
    this.state = "stopping";
    await Promise.all([...this.active.values()].map((entry) => this.interrupt(entry, "stop")));
  }

  async draft(id: string): Promise<Draft> {
    this.checkRoom();
    const places = this.store.placesOf(id);
    let submitted = false;
    await this.store.makePlaces(places);
    return {
      ...places,
      submit: async (runner, tenant, request) => {
        this.checkRoom();
        const unset = { outcome: undefined, startedAt: undefined, finishedAt: undefined };
        const job: Job = { id, kind: runner.kind, tenant, status: "queued", request, createdAt: Date.now(), ...unset };
        await this.store.add(job);
        submitted = true;
        this.log.about(id).info(`${runner.kind} build for tenant ${tenant}: ${JSON.stringify(request).slice(0, 1000)}`);
        return { job, ended: this.enqueue(job, runner).ended };
      },
      [Symbol.asyncDispose]: async () => {
        if (!submitted) await this.store.removePlaces(places);
      },
    };
  }

  /** 1 for the job that starts next; `undefined` for one that is not waiting. */
  position(id: string): number | undefined {
    return this.waiting.findIndex(({ job }) => job.id === id) + 1 || undefined;
  }

  /** Resolves, once nothing of the job runs, to its last state; to `undefined` if it had already ended. */
  async cancel(id: string): Promise<Job | undefined> {
    const entry = this.active.get(id);
    return entry && this.interrupt(entry, "cancel");
  }

  /** The job's log from a byte offset until the job ends. */
  follow(id: string, offset: number, signal: AbortSignal): AsyncGenerator<Buffer> {
    return followLog(this.store.placesOf(id).directory, this.active.get(id)?.output, offset, signal);
  }

  private checkRoom(): void {
    if (this.state === "stopping") throw new Refusal(503, "the server is stopping", { retryAfter: 10 });
    if (this.waiting.length >= this.options.maxWaiting) {
      throw new Refusal(503, `the queue is full: ${this.waiting.length} builds are waiting`, { retryAfter: 10 });
    }
  }

  private enqueue(job: Job, runner: Runner): ActiveJob {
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

  private interrupt(entry: ActiveJob, reason: "cancel" | "stop"): Promise<Job> {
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
