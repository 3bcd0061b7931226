import { existsSync } from "node:fs";
import { sql } from "kysely";
import { type Database, type DatabaseOptions, openDatabase } from "../platform/db/database.js";
import { databaseFileProblem, describeDatabase } from "../platform/db/loss.js";
import { appliedMigrations, hasMigrations, migrateWithin } from "../platform/db/migrate.js";
import { isPostgres } from "../platform/db/portable.js";
import { countRows, insertRows, lastId, listTables, readRows, setLastId } from "../platform/db/rows.js";
import { sqliteFile } from "../platform/db/sqlite-file.js";
import { messageOf } from "../platform/errors/message.js";
import { UserError } from "../platform/errors/user-error.js";
import { MIGRATIONS } from "../site/migrations/list.js";
import { DATABASE_PREFIX, type DatabaseSummary, formatRow, parseRow } from "./format.js";
import type { BackupWriter } from "./writer.js";

/** A tar entry starts with its size, so a table is stored in pieces that are small enough to hold in memory. */
const PIECE_LENGTH = 1024 * 1024;

/** Runs `work` in one transaction, and leaves the schema as it finds it. */
async function inTransaction<T>(
  options: DatabaseOptions,
  accessMode: "read only" | "read write",
  work: (transaction: Database) => Promise<T>,
): Promise<T> {
  const database = await openDatabase(options);
  try {
    const builder = database.transaction().setAccessMode(accessMode).setIsolationLevel("repeatable read");
    return await builder.execute(async (transaction) => {
      // The transaction is idle while files are written, which can take any time.
      if (isPostgres(transaction)) await sql`set local idle_in_transaction_session_timeout = 0`.execute(transaction);
      return work(transaction as Database);
    });
  } catch (error) {
    if (error instanceof UserError || (error instanceof Error && "syscall" in error)) throw error;
    throw new UserError(`the database ${describeDatabase(options)} failed: ${messageOf(error)}`, { cause: error });
  } finally {
    await database.destroy();
  }
}

async function addTable(writer: BackupWriter, database: Database, table: string): Promise<number> {
  let [count, pieces, text] = [0, 0, ""];
  async function addPiece(): Promise<void> {
    await writer.addText(`${DATABASE_PREFIX}${table}/${String(++pieces).padStart(6, "0")}.jsonl`, text);
    text = "";
  }
  for await (const rows of readRows(database, table)) {
    count += rows.length;
    for (const row of rows) {
      text += formatRow(row);
      if (text.length >= PIECE_LENGTH) await addPiece();
    }
  }
  if (text !== "") await addPiece();
  return count;
}

/** Adds every table as it was at one moment. It holds up no writer, and does not upgrade an older database. */
export async function addDatabase(writer: BackupWriter, options: DatabaseOptions): Promise<DatabaseSummary> {
  const summary: DatabaseSummary = { migrations: [], tables: [] };
  const isUnused = options.url === undefined && !existsSync(sqliteFile(options.stateDirectory));
  if (isUnused && !databaseFileProblem(options)) return summary;
  await inTransaction(options, "read only", async (database) => {
    summary.migrations = await appliedMigrations(database);
    for (const name of summary.migrations.length > 0 ? await listTables(database) : []) {
      summary.tables.push({ name, rows: await addTable(writer, database, name), lastId: await lastId(database, name) });
    }
  });
  return summary;
}

export type LoadPiece = (entry: string, text: string) => Promise<void>;

/**
 * Fills an empty database, all or nothing. It makes the tables that the rows belong to, lets `load` add the rows, and
 * then applies the migrations that are newer than the backup. Resolves to the tables that were not brep's.
 */
export function restoreDatabase(
  options: DatabaseOptions,
  { migrations, tables }: DatabaseSummary,
  load: (loadPiece: LoadPiece) => Promise<void>,
): Promise<string[]> {
  return inTransaction(options, "read write", async (database) => {
    if ((await hasMigrations(database)) || (await listTables(database)).length > 0) {
      throw new UserError(`the database ${describeDatabase(options)} has tables; restore into a new one`);
    }
    await migrateWithin(database, new Map([...MIGRATIONS].filter(([name]) => migrations.includes(name))));
    const ours = new Set(await listTables(database));
    await load(async (entry, text) => {
      const [table = ""] = entry.slice(DATABASE_PREFIX.length).split("/");
      if (ours.has(table)) await insertRows(database, table, text.split("\n").slice(0, -1).map(parseRow));
    });
    for (const table of tables.filter(({ name }) => ours.has(name))) {
      const count = await countRows(database, table.name);
      if (count !== table.rows) throw new UserError(`the table ${table.name} got ${count} of ${table.rows} rows`);
      await setLastId(database, table.name, table.lastId);
    }
    await migrateWithin(database, MIGRATIONS);
    if (isPostgres(database)) for (const table of await listTables(database)) await analyze(database, table);
    return tables.map(({ name }) => name).filter((name) => !ours.has(name));
  });
}

const analyze = (database: Database, table: string) => sql`analyze ${sql.table(table)}`.execute(database);
