import { type Dialect, Kysely } from "kysely";
import { hasCode } from "../../fsops/system-error.js";
import { messageOf } from "../errors/message.js";
import { UserError } from "../errors/user-error.js";
import { creationRecordOf, databaseFileProblem, describeDatabase, lossMessage } from "./loss.js";
import { hasMigrations, type Migrations, migrate } from "./migrate.js";
import { postgresDialect } from "./postgres.js";
import { sqliteDialect } from "./sqlite.js";
import { sqliteFile } from "./sqlite-file.js";

/**
 * An open SQLite or PostgreSQL database. Code that queries it declares the tables that it uses with
 * `database.withTables<Tables>()`. Values may be text, numbers, bytes or null; a boolean is stored as 0 or 1.
 * Inside a transaction, query only through that transaction: SQLite has one connection, so any other query would
 * wait for ever.
 */
export type Database = Kysely<unknown>;

export interface DatabaseOptions {
  /** The directory that holds the SQLite file. */
  readonly stateDirectory: string;
  /** The URL of a PostgreSQL database. SQLite is used if this is absent. */
  readonly url?: string | undefined;
  /** Whether SQLite runs read-only transactions in a worker thread, so that a slow one holds up no other work. */
  readonly readsInThread?: boolean;
}

async function dialectOf({ stateDirectory, url, readsInThread }: DatabaseOptions): Promise<Dialect> {
  if (url !== undefined) return postgresDialect(url);
  return sqliteDialect(sqliteFile(stateDirectory), readsInThread);
}

/** Connects and brings the schema up to date, or leaves it as it is without `migrations`. Close it with `destroy()`. */
export async function openDatabase(options: DatabaseOptions, migrations?: Migrations): Promise<Database> {
  const problem = databaseFileProblem(options);
  if (problem) throw new UserError(problem);
  const record = creationRecordOf(options);
  // Check the record before connecting. A process writes it only after creating the tables, so if it exists at this
  // point and the tables do not, they were lost.
  const wasCreated = record.exists();
  let database: Database | undefined;
  try {
    database = new Kysely({ dialect: await dialectOf(options) });
    if (!(await hasMigrations(database)) && wasCreated) {
      throw new UserError(lossMessage(options, "it is empty, but this site had filled it"));
    }
    if (!migrations) return database;
    await migrate(database, migrations);
    // A command that uses PostgreSQL may lack permission to write in the state directory. The server writes the record
    // in that case.
    await record.write().catch(() => undefined);
    return database;
  } catch (error) {
    await database?.destroy();
    if (error instanceof UserError) throw error;
    if (hasCode(error, "SQLITE_NOTADB", "SQLITE_CORRUPT")) throw new UserError(lossMessage(options, messageOf(error)));
    // When every address of a host refuses the connection, Node throws an AggregateError that has no message itself.
    const cause = error instanceof AggregateError ? error.errors[0] : error;
    throw new UserError(`unable to open the database ${describeDatabase(options)}: ${messageOf(cause)}`, { cause });
  }
}
