import type { JobApi } from "../apis/job-api.js";
import type { RemoteJob } from "../queue/job.js";
import type { JobQueue } from "../queue/job-queue.js";

/** What the `/builds` and `/results` routes need. Those routes serve the jobs of every API. */
export interface BuildsContext {
  readonly queue: JobQueue;
  readonly apis: readonly JobApi[];
}

const timeOf = (milliseconds: number | undefined): string | undefined =>
  milliseconds === undefined ? undefined : new Date(milliseconds).toISOString();

/** Returns `undefined` if the job's API has been turned off since the job was accepted. */
export const apiOf = ({ apis }: BuildsContext, job: RemoteJob): JobApi | undefined =>
  apis.find(({ kind }) => kind === job.kind);

export function buildJson(builds: BuildsContext, job: RemoteJob): Record<string, unknown> {
  const { id, startedAt, finishedAt, outcome } = job;
  return {
    id,
    uuid: id,
    kind: job.kind,
    status: job.status,
    queue_position: job.status === "queued" ? builds.queue.position(id) : undefined,
    created_at: timeOf(job.createdAt),
    started_at: timeOf(startedAt),
    completed_at: timeOf(finishedAt),
    duration_ms: startedAt && finishedAt ? finishedAt - startedAt : undefined,
    rc: outcome?.exitCode,
    error: outcome?.error,
    ...apiOf(builds, job)?.describe(job),
  };
}
