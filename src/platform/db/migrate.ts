import { sql } from "kysely";
import type { Database } from "./database.js";
import { type ColumnTypes, columnTypes, isPostgres, lockName } from "./portable.js";

// Kysely's own migrator is not used because, on SQLite, it takes no lock and leaves a failed migration half applied.

/** One change to the schema. It runs once on each database, so it must never be edited after its release. */
export type Migration = (database: Database, types: ColumnTypes) => Promise<void>;

/** Migrations in the order in which they run, by the names that the `migrations` table records. */
export type Migrations = ReadonlyMap<string, Migration>;

type Tables = { migrations: { name: string; applied_at: number } };

/** The names of the migrations that have been applied to a database. */
export async function appliedMigrations(database: Database): Promise<string[]> {
  const lookup = isPostgres(database)
    ? sql`select 1 from pg_tables where tablename = 'migrations' and schemaname = current_schema()`
    : sql`select 1 from sqlite_master where name = 'migrations'`;
  if ((await lookup.execute(database)).rows.length === 0) return [];
  const rows = await database.withTables<Tables>().selectFrom("migrations").select("name").execute();
  return rows.map((row) => row.name);
}

export async function hasMigrations(database: Database): Promise<boolean> {
  return (await appliedMigrations(database)).length > 0;
}

async function pendingMigrations(database: Database, migrations: Migrations): Promise<[string, Migration][]> {
  const applied = await appliedMigrations(database);
  const unknown = applied.find((name) => !migrations.has(name));
  if (unknown !== undefined) {
    throw new Error(`a newer release of brep has changed it (migration ${unknown}); upgrade brep, or restore a backup`);
  }
  return [...migrations].filter(([name]) => !applied.includes(name));
}

/** Applies the pending migrations as a part of the caller's transaction. */
export async function migrateWithin(transaction: Database, migrations: Migrations): Promise<void> {
  await lockName(transaction, "migrations");
  await sql`create table if not exists migrations (name text primary key, applied_at bigint not null)`.execute(
    transaction,
  );
  for (const [name, apply] of await pendingMigrations(transaction, migrations)) {
    await apply(transaction, columnTypes(transaction));
    await transaction.withTables<Tables>().insertInto("migrations").values({ name, applied_at: Date.now() }).execute();
  }
}

/** Applies all pending migrations in one transaction. If several processes start at once, only one applies them. */
export async function migrate(database: Database, migrations: Migrations): Promise<void> {
  if ((await pendingMigrations(database, migrations)).length === 0) return;
  await database.transaction().execute((transaction) => migrateWithin(transaction as Database, migrations));
}
