import type { Generated, Kysely, Selectable } from "kysely";
import type { Database } from "../../platform/db/database.js";
import type { JobStatus, RemoteJob } from "./job.js";

interface JobRow {
  serial: Generated<number>;
  id: string;
  kind: string;
  tenant: string;
  status: JobStatus;
  request: string;
  outcome: string | null;
  interruptions: number;
  stored_bytes: number;
  created_at: number;
  started_at: number | null;
  finished_at: number | null;
}

type Tables = { remote_jobs: JobRow };

export interface StoredJob {
  readonly id: string;
  readonly finishedAt: number;
  readonly bytes: number;
}

function jobOf(row: Selectable<JobRow>): RemoteJob {
  return {
    id: row.id,
    kind: row.kind,
    tenant: row.tenant,
    status: row.status,
    request: JSON.parse(row.request),
    outcome: row.outcome === null ? undefined : JSON.parse(row.outcome),
    createdAt: row.created_at,
    startedAt: row.started_at ?? undefined,
    finishedAt: row.finished_at ?? undefined,
  };
}

/** The jobs in the database, in the order of their arrival. */
export class JobTable {
  private readonly database: Kysely<Tables>;

  constructor(database: Database) {
    this.database = database.withTables<Tables>();
  }

  async insert({ id, kind, tenant, status, request, createdAt }: RemoteJob): Promise<void> {
    const row = { id, kind, tenant, status, request: JSON.stringify(request), created_at: createdAt };
    await this.database
      .insertInto("remote_jobs")
      .values({ ...row, interruptions: 0, stored_bytes: 0 })
      .execute();
  }

  async update(job: RemoteJob, storedBytes = 0): Promise<void> {
    await this.database
      .updateTable("remote_jobs")
      .set({
        status: job.status,
        outcome: job.outcome ? JSON.stringify(job.outcome) : null,
        stored_bytes: storedBytes,
        started_at: job.startedAt ?? null,
        finished_at: job.finishedAt ?? null,
      })
      .where("id", "=", job.id)
      .execute();
  }

  async remove(id: string): Promise<void> {
    await this.database.deleteFrom("remote_jobs").where("id", "=", id).execute();
  }

  async find(tenant: string, id: string): Promise<RemoteJob | undefined> {
    const row = await this.ofTenant(tenant).where("id", "=", id).executeTakeFirst();
    return row && jobOf(row);
  }

  /** Lists a tenant's jobs, newest first. If `before` is a job's id, only older jobs are listed. */
  async list(tenant: string, limit: number, before?: string): Promise<RemoteJob[]> {
    let query = this.ofTenant(tenant).orderBy("serial", "desc").limit(limit);
    if (before !== undefined) {
      query = query.where("serial", "<", this.ofTenant(tenant).clearSelect().select("serial").where("id", "=", before));
    }
    return (await query.execute()).map(jobOf);
  }

  async ids(): Promise<Set<string>> {
    return new Set((await this.database.selectFrom("remote_jobs").select("id").execute()).map((row) => row.id));
  }

  /** Runs at start-up. Queues each job that was running again, counts its interruption, and lists unfinished jobs. */
  async recover(): Promise<{ job: RemoteJob; interruptions: number }[]> {
    await this.database
      .updateTable("remote_jobs")
      .set((row) => ({ status: "queued", started_at: null, interruptions: row("interruptions", "+", 1) }))
      .where("status", "in", ["building", "pushing"])
      .execute();
    const query = this.database.selectFrom("remote_jobs").selectAll().where("finished_at", "is", null);
    return (await query.orderBy("serial").execute()).map((row) => ({
      job: jobOf(row),
      interruptions: row.interruptions,
    }));
  }

  async storedBytes(): Promise<number> {
    const query = this.database.selectFrom("remote_jobs").select((row) => row.fn.sum("stored_bytes").as("bytes"));
    return Number((await query.executeTakeFirst())?.bytes ?? 0);
  }

  async oldestFinished(): Promise<StoredJob | undefined> {
    const row = await this.database
      .selectFrom("remote_jobs")
      .select(["id", "finished_at", "stored_bytes"])
      .where("finished_at", "is not", null)
      .orderBy("finished_at")
      .limit(1)
      .executeTakeFirst();
    return row && { id: row.id, finishedAt: row.finished_at ?? 0, bytes: row.stored_bytes };
  }

  private ofTenant(tenant: string) {
    return this.database.selectFrom("remote_jobs").selectAll().where("tenant", "=", tenant);
  }
}
