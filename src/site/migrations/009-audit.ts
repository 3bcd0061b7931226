import { sql } from "kysely";
import type { Migration } from "../../platform/db/migrate.js";

export const up: Migration = async (database, { id, text }) => {
  await sql`create table audit_entries (serial ${id}, entry ${text} not null)`.execute(database);
};
