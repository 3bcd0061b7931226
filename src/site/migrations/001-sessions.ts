import { sql } from "kysely";
import type { Migration } from "../../platform/db/migrate.js";

export const up: Migration = async (database, { text }) => {
  await sql`
    create table sessions (
      build_key ${text} primary key,
      stamp ${text} not null,
      tenant ${text} not null,
      project ${text} not null,
      repository_name ${text} not null,
      machine_name ${text} not null,
      machine_summary ${text} not null,
      challenge ${text},
      fingerprint ${text},
      custom_key ${text},
      opened_at bigint not null
    )`.execute(database);
  await sql`create index sessions_by_tenant on sessions (tenant)`.execute(database);
};
