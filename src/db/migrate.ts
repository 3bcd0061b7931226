import { readdirSync } from "node:fs";
import path from "node:path";
import type { Kysely } from "kysely";
import type { Database } from "./database.js";
import { sql } from "./kysely.js";
import { type ColumnTypes, columnTypes, isPostgres, lockName } from "./portable.js";

// Kysely's own migrator leaves a failed migration half applied on SQLite, and takes no lock there.

/** What a file `NNN-name` in `migrations/` exports as `up`. Once released, a migration never changes. */
export type Migration = (database: Database, types: ColumnTypes) => Promise<void>;

type Tables = { migrations: { name: string; applied_at: number } };

const FOLDER = new URL("migrations/", import.meta.url);
const EXTENSION = path.extname(new URL(import.meta.url).pathname);

function bundledNames(): string[] {
  return readdirSync(FOLDER)
    .filter((file) => /^\d{3}-[\w-]+\.\w+$/.test(file) && file.endsWith(EXTENSION))
    .map((file) => file.slice(0, -EXTENSION.length))
    .sort();
}

async function loadBundled(name: string): Promise<Migration> {
  const module: { up: Migration } = await import(new URL(name + EXTENSION, FOLDER).href);
  return module.up;
}

async function appliedNames(database: Kysely<Tables>): Promise<string[]> {
  const lookup = isPostgres(database)
    ? sql`select 1 from pg_tables where tablename = 'migrations' and schemaname = current_schema()`
    : sql`select 1 from sqlite_master where name = 'migrations'`;
  if ((await lookup.execute(database)).rows.length === 0) return [];
  return (await database.selectFrom("migrations").select("name").execute()).map((row) => row.name);
}

export async function hasMigrations(database: Database): Promise<boolean> {
  return (await appliedNames(database.withTables<Tables>())).length > 0;
}

async function pendingNames(database: Kysely<Tables>, names: readonly string[]): Promise<string[]> {
  const applied = await appliedNames(database);
  const unknown = applied.find((name) => !names.includes(name));
  if (unknown !== undefined) {
    throw new Error(`a newer release of brep has changed it (migration ${unknown}); upgrade brep, or restore a backup`);
  }
  return names.filter((name) => !applied.includes(name));
}

/** Applies all pending migrations or none. Of several processes that start at once, one does the work. */
export async function migrate(database: Database, names = bundledNames(), load = loadBundled): Promise<void> {
  const typed = database.withTables<Tables>();
  if ((await pendingNames(typed, names)).length === 0) return;

  await typed.transaction().execute(async (transaction) => {
    await lockName(transaction, "migrations");
    await sql`create table if not exists migrations (name text primary key, applied_at bigint not null)`.execute(
      transaction,
    );
    for (const name of await pendingNames(transaction, names)) {
      await (await load(name))(transaction as unknown as Database, columnTypes(transaction));
      await transaction.insertInto("migrations").values({ name, applied_at: Date.now() }).execute();
    }
  });
}
