import type { Face } from "../face.js";
import type { Job } from "../queue/job.js";
import type { JobQueue } from "../queue/job-queue.js";

/** What the routes that all faces share work with. */
export interface Builds {
  readonly queue: JobQueue;
  readonly faces: readonly Face[];
}

const timeOf = (milliseconds: number | undefined): string | undefined =>
  milliseconds === undefined ? undefined : new Date(milliseconds).toISOString();

/** A job's face may have been turned off since. */
export const faceOf = ({ faces }: Builds, job: Job): Face | undefined => faces.find(({ kind }) => kind === job.kind);

export function buildJson(builds: Builds, job: Job): Record<string, unknown> {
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
    ...faceOf(builds, job)?.describe(job),
  };
}
