import type { JobLog } from "./job-log.js";

export type JobStatus = "queued" | "building" | "pushing" | "ready" | "failed" | "cancelled";

/** A file that a job made, served under `/results/ID/`. */
export interface ResultFile {
  readonly name: string;
  readonly mode: number;
  readonly size: number;
  /** The path of the stored copy, relative to the job's directory. */
  readonly stored: string;
}

/** How a job ended. The job succeeded, and its status is `ready`, if the exit code is 0 and there is no error. */
export interface JobOutcome<Result = unknown> {
  readonly exitCode: number;
  /** The reason for a failure that the exit code does not explain. It is shown to the client. */
  readonly error?: string | undefined;
  readonly files?: readonly ResultFile[] | undefined;
  readonly result?: Result | undefined;
}

/** A build in the queue. Its API defines `Request` and `Result`, which are stored as JSON and must hold no secret. */
export interface RemoteJob<Request = unknown, Result = unknown> {
  readonly id: string;
  readonly kind: string;
  readonly tenant: string;
  readonly status: JobStatus;
  readonly request: Request;
  readonly outcome: JobOutcome<Result> | undefined;
  readonly createdAt: number;
  readonly startedAt: number | undefined;
  readonly finishedAt: number | undefined;
}

export interface JobDirectories {
  readonly id: string;
  /** Holds the job's uploads, log and results until the job is deleted or expires. The build itself cannot see it. */
  readonly directory: string;
  /** The directory in which the build runs. It is removed when the job ends and when the server starts. */
  readonly workspace: string;
}

export interface RunningJob<Request = unknown> extends JobDirectories {
  readonly tenant: string;
  readonly request: Request;
  /** Aborts when the job is cancelled or the server stops. Whatever `run` then returns or throws is ignored. */
  readonly signal: AbortSignal;
  readonly log: JobLog;
  setStatus(status: "building" | "pushing"): Promise<void>;
}

/** Runs the jobs of one kind. */
export interface JobRunner<Request = unknown, Result = unknown> {
  readonly kind: string;
  /** Whether a job that a restart interrupted runs again. Otherwise it fails. */
  readonly resumable: boolean;
  /** The message of a `Refusal` or `UserError` becomes the job's error. Any other error is only logged. */
  run(job: RunningJob<Request>): Promise<JobOutcome<Result>>;
  /** Deletes what a finished job has no use for, such as its source. It is called even if the job never ran. */
  release?(job: JobDirectories): Promise<void>;
}
