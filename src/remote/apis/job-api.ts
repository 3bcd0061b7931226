import type { Router } from "express";
import type { Log } from "../../platform/log/log.js";
import type { ServerConfig } from "../config/server.js";
import type { BuildUpload } from "../http/upload.js";
import type { JobDirectories, JobRunner, RemoteJob } from "../queue/job.js";
import type { JobQueue } from "../queue/job-queue.js";

export interface JobApiContext {
  readonly config: ServerConfig;
  readonly queue: JobQueue;
  readonly log: Log;
}

/** Reads one API's requests to `POST /builds`, a route that several APIs share. */
export interface RequestReader<Request> {
  /** Says what this API's requests look like. The error for a request that no API recognizes quotes it. */
  readonly requestDescription: string;
  recognizes(upload: BuildUpload): boolean;
  /**
   * Validates the request and returns what is stored with the job, or throws a `Refusal`. The uploaded files are
   * already in the job's directory. If the job then cannot be queued, the API's `release` is called.
   */
  accept(upload: BuildUpload, job: JobDirectories, tenant: string): Promise<Request>;
}

/** One of the server's build APIs. It accepts requests for one kind of job, runs those jobs and describes them. */
export interface JobApi<Request = unknown, Result = unknown> extends JobRunner<Request, Result> {
  readonly reader?: RequestReader<Request>;
  /** The API's own routes. They run after the token has been checked, so they can call `tenantOf`. */
  readonly router?: Router;
  /** Routes that run before the token is checked, and so must protect themselves. */
  readonly openRouter?: Router;
  /** Whether `DELETE` removes a job with its files. Otherwise it only cancels one that is unfinished. */
  readonly removable: boolean;
  /** Returns the fields that this API adds to the JSON of one of its builds. */
  describe(job: RemoteJob<Request, Result>): Record<string, unknown>;
}
