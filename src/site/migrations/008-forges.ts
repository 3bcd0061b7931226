import { sql } from "kysely";
import type { Migration } from "../../platform/db/migrate.js";

// These tables and their columns are explained in forges/tables.ts and builds/tables.ts.
export const up: Migration = async (database, { id, text }) => {
  const work = sql`revision integer not null default 0,
      due_at bigint,
      held_until bigint not null default 0,
      holder ${text},
      tries integer not null default 0,
      failing_since bigint`;
  const statements = [
    sql`alter table build_tenants add column service_type ${text}`,
    sql`alter table build_tenants add column service_id ${text}`,
    sql`alter table build_tenants add column service_data ${text}`,
    sql`alter table build_tenants add column is_untrusted integer not null default 0`,
    sql`alter table build_tenants add column relay_path ${text}`,
    sql`create table build_changes (id ${id}, tenant ${text} not null)`,

    sql`create table forge_events (
      id ${id},
      forge ${text} not null,
      delivery ${text} not null,
      event ${text} not null,
      site ${text} not null,
      received_at bigint not null,
      ${work},
      unique (forge, delivery)
    )`,
    sql`create index forge_events_by_due_time on forge_events (due_at)`,

    sql`create table forge_runs (
      id ${id},
      forge ${text} not null,
      account ${text} not null,
      repository_id ${text} not null,
      commit_id ${text} not null,
      event ${text} not null,
      source ${text},
      site ${text} not null,
      tenant ${text} not null unique,
      attempt integer not null,
      phase ${text} not null,
      requests integer not null default 0,
      reason ${text},
      state ${text} not null,
      is_reported integer not null default 0,
      memory ${text},
      active_at bigint not null,
      ${work},
      unique (forge, repository_id, commit_id, account)
    )`,
    sql`create index forge_runs_by_due_time on forge_runs (due_at)`,

    sql`create table forge_heads (
      forge ${text} not null,
      account ${text} not null,
      repository_id ${text} not null,
      ref ${text} not null,
      run_id bigint,
      resolved_at bigint not null,
      to_publish ${text},
      primary key (forge, repository_id, ref, account)
    )`,
    sql`create index forge_heads_by_run on forge_heads (run_id)`,
  ];
  for (const statement of statements) await statement.execute(database);
};
