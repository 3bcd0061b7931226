import path from "node:path";
import type { Dialect } from "kysely";
import { messageOf } from "../errors/inspect.js";
import { UserError } from "../errors/user-error.js";
import { makeDirectory } from "../fsops/durable.js";
import { Kysely } from "./kysely.js";
import { migrate } from "./migrate.js";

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

export const sqliteFile = (stateDirectory: string): string => path.join(stateDirectory, "brep.sqlite");

async function loadDialect({ stateDirectory, url }: DatabaseOptions): Promise<Dialect> {
  if (url !== undefined) return (await import("./postgres.js")).postgresDialect(url);
  await makeDirectory(stateDirectory, 0o700);
  return (await import("./sqlite.js")).sqliteDialect(sqliteFile(stateDirectory));
}

/** Names the database in a message, without the password that its URL may hold. */
function describe({ stateDirectory, url }: DatabaseOptions): string {
  if (url === undefined) return sqliteFile(stateDirectory);
  const parsed = URL.canParse(url) ? new URL(url) : undefined;
  return parsed ? `${parsed.protocol}//${parsed.host}${parsed.pathname}` : "at database-url";
}

/** Connects and brings the schema up to date. Close it with `destroy()`. */
export async function openDatabase(options: DatabaseOptions): Promise<Database> {
  let database: Database | undefined;
  try {
    database = new Kysely({ dialect: await loadDialect(options) });
    await migrate(database);
    return database;
  } catch (error) {
    await database?.destroy();
    // A refused connection to a name with several addresses has its messages one level down.
    const cause = error instanceof AggregateError ? error.errors[0] : error;
    throw new UserError(`unable to open the database ${describe(options)}: ${messageOf(cause)}`, { cause });
  }
}
