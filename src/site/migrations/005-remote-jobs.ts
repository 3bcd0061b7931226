import { sql } from "kysely";
import type { Migration } from "../../platform/db/migrate.js";

export const up: Migration = async (database, { id, text }) => {
  await sql`
    create table remote_jobs (
      serial ${id},
      id ${text} not null unique,
      kind ${text} not null,
      tenant ${text} not null,
      status ${text} not null,
      request ${text} not null,
      outcome ${text},
      interruptions integer not null,
      stored_bytes bigint not null,
      created_at bigint not null,
      started_at bigint,
      finished_at bigint
    )`.execute(database);
  await sql`create index remote_jobs_by_tenant on remote_jobs (tenant, serial)`.execute(database);
  await sql`create index remote_jobs_by_end on remote_jobs (finished_at, stored_bytes)`.execute(database);
};
