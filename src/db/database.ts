import type { Dialect } from "kysely";
import { hasCode, messageOf } from "../errors/inspect.js";
import { UserError } from "../errors/user-error.js";
import { Kysely } from "./kysely.js";
import { creationRecordOf, databaseFileProblem, describeDatabase, lossMessage } from "./loss.js";
import { hasMigrations, migrate } from "./migrate.js";
import { sqliteFile } from "./sqlite-file.js";

/**
 * Each area declares its own tables: `database.withTables<Tables>()`. Both databases take the same values: text,
 * numbers, bytes and null; a boolean is stored as 0 or 1. Inside a transaction use only that transaction, because
 * SQLite has one connection and a query beside it would wait for ever.
 */
export type Database = Kysely<unknown>;

export interface DatabaseOptions {
  /** Holds the SQLite file. */
  readonly stateDirectory: string;
  /** Selects PostgreSQL. */
  readonly url?: string | undefined;
}

async function loadDialect({ stateDirectory, url }: DatabaseOptions): Promise<Dialect> {
  if (url !== undefined) return (await import("./postgres.js")).postgresDialect(url);
  return (await import("./sqlite.js")).sqliteDialect(sqliteFile(stateDirectory));
}

/** Connects and brings the schema up to date. Close it with `destroy()`. */
export async function openDatabase(options: DatabaseOptions): Promise<Database> {
  const problem = databaseFileProblem(options);
  if (problem) throw new UserError(problem);
  const record = creationRecordOf(options);
  // Read first: by the time another process has written the record, it has also made the tables.
  const wasCreated = record.exists();
  let database: Database | undefined;
  try {
    database = new Kysely({ dialect: await loadDialect(options) });
    if (wasCreated && !(await hasMigrations(database))) {
      throw new UserError(lossMessage(options, "it is empty, but this site had filled it"));
    }
    await migrate(database);
    // A command on PostgreSQL may have no right to the state directory. The server writes the record then.
    await record.write().catch(() => undefined);
    return database;
  } catch (error) {
    await database?.destroy();
    if (error instanceof UserError) throw error;
    if (hasCode(error, "SQLITE_NOTADB", "SQLITE_CORRUPT")) throw new UserError(lossMessage(options, messageOf(error)));
    // A refused connection to a name with several addresses has its messages one level down.
    const cause = error instanceof AggregateError ? error.errors[0] : error;
    throw new UserError(`unable to open the database ${describeDatabase(options)}: ${messageOf(cause)}`, { cause });
  }
}
