import type { JobLog } from "./job-log.js";

export type Status = "queued" | "building" | "pushing" | "ready" | "failed" | "cancelled";

/** A file that a job made, served under `/results/ID/`. */
export interface ResultFile {
  readonly name: string;
  readonly mode: number;
  readonly size: number;
  /** Its place, relative to the job's directory. */
  readonly stored: string;
}

/** How a job ended. It is `ready` with exit code 0 and no error. */
export interface Outcome<Result = unknown> {
  readonly exitCode: number;
  /** Why it failed, where the exit code does not say. The client sees it. */
  readonly error?: string | undefined;
  readonly files?: readonly ResultFile[] | undefined;
  readonly result?: Result | undefined;
}

/** `Request` and `Result` belong to the job's kind. They are stored as JSON, so they must hold no secret. */
export interface Job<Request = unknown, Result = unknown> {
  readonly id: string;
  readonly kind: string;
  readonly tenant: string;
  readonly status: Status;
  readonly request: Request;
  readonly outcome: Outcome<Result> | undefined;
  readonly createdAt: number;
  readonly startedAt: number | undefined;
  readonly finishedAt: number | undefined;
}

export interface JobPlaces {
  readonly id: string;
  /** Private to the server. Lasts until the job is deleted or expires. */
  readonly directory: string;
  /** Scratch space, removed when the job ends and when the server starts. */
  readonly workspace: string;
}

export interface RunningJob<Request = unknown> extends JobPlaces {
  readonly tenant: string;
  readonly request: Request;
  /** Aborts when the job is cancelled or the server stops. Whatever `run` then returns or throws is ignored. */
  readonly signal: AbortSignal;
  readonly log: JobLog;
  setStatus(status: "building" | "pushing"): Promise<void>;
}

/** Runs the jobs of one kind. */
export interface Runner<Request = unknown, Result = unknown> {
  readonly kind: string;
  /** Whether a job that a restart interrupted runs again. Otherwise it fails. */
  readonly resumable: boolean;
  /** The message of a `Refusal` or `UserError` becomes the job's error. Any other error is only logged. */
  run(job: RunningJob<Request>): Promise<Outcome<Result>>;
  /** Drops what only an unfinished job needs, such as its source. Called once, whether or not the job ever ran. */
  release?(job: JobPlaces): Promise<void>;
}
