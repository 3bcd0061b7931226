import { sql } from "kysely";
import type { Migration } from "../../platform/db/migrate.js";

// These tables and their columns are explained in builds/tables.ts.
export const up: Migration = async (database, { text }) => {
  const statements = [
    sql`alter table build_jobs add column queued_at bigint`,
    sql`alter table build_queues add column first_seen_at bigint not null default 0`,

    sql`create table build_delay_reports (
      job_id bigint not null references build_jobs (id) on delete cascade,
      toolchain ${text} not null,
      kind ${text} not null,
      reported_at bigint not null,
      primary key (job_id, toolchain, kind)
    )`,
  ];
  for (const statement of statements) await statement.execute(database);
};
