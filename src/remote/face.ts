import type { Router } from "express";
import type { Database } from "../db/database.js";
import type { Log } from "../log/log.js";
import type { ServerConfig } from "./config/server.js";
import type { Upload } from "./http/upload.js";
import type { Job, JobPlaces, Runner } from "./queue/job.js";
import type { JobQueue } from "./queue/job-queue.js";

export interface FaceContext {
  readonly config: ServerConfig;
  readonly database: Database;
  readonly queue: JobQueue;
  readonly log: Log;
}

/** How a kind of build is asked for with `POST /builds`. */
export interface Intake<Request> {
  /** What marks its requests, for the error when a request is no one's. */
  readonly marks: string;
  claims(upload: Upload): boolean;
  /**
   * Checks the request, throwing a `Refusal`, and gives what the runner needs. The uploaded files are flushed and in
   * the job's directory. If the job is not queued after all, the runner's `release` is called.
   */
  accept(upload: Upload, job: JobPlaces, tenant: string): Promise<Request>;
}

/** One API on the job queue. */
export interface Face<Request = unknown, Result = unknown> extends Runner<Request, Result> {
  readonly intake?: Intake<Request>;
  /** Routes of its own, behind the check of tokens; see `tenantOf`. */
  readonly router?: Router;
  /** Routes before that check, which must guard themselves. */
  readonly openRouter?: Router;
  /** Whether `DELETE` removes a job with its files. Otherwise it only cancels one that is unfinished. */
  readonly removable: boolean;
  /** What it adds to a build's JSON. */
  describe(job: Job<Request, Result>): Record<string, unknown>;
  /** Called when the server stops, after its jobs have ended. */
  close?(): Promise<void>;
}
