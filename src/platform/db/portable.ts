import { type ColumnDataType, type Expression, PostgresAdapter, type QueryExecutorProvider, sql } from "kysely";

// These helpers hide the differences between SQLite and PostgreSQL, so that one query runs on both.

export function isPostgres(database: QueryExecutorProvider): boolean {
  return database.getExecutor().adapter instanceof PostgresAdapter;
}

/** Column types for migrations. Use `bigint` for times (milliseconds) and `integer` for flags. */
export interface ColumnTypes {
  /** A primary key that the database generates and never uses twice. */
  readonly id: Expression<unknown>;
  /** Text that sorts by its bytes, whatever the database's locale. */
  readonly text: Expression<unknown>;
  readonly bytes: ColumnDataType;
}

export function columnTypes(database: QueryExecutorProvider): ColumnTypes {
  return isPostgres(database)
    ? { id: sql`bigserial primary key`, text: sql`text collate "C"`, bytes: "bytea" }
    : { id: sql`integer primary key autoincrement`, text: sql`text`, bytes: "blob" };
}

/** The clause that locks the selected rows, for `modifyEnd()`. It is empty on SQLite, which has one writer at a time. */
export function forUpdate(transaction: QueryExecutorProvider, mode?: "skip locked"): Expression<unknown> {
  if (!isPostgres(transaction)) return sql``;
  return mode ? sql`for update skip locked` : sql`for update`;
}

/** Locks `name` until the transaction ends. Other transactions that lock that name wait, even on other servers. */
export async function lockName(transaction: QueryExecutorProvider, name: string): Promise<void> {
  if (isPostgres(transaction))
    await sql`select pg_advisory_xact_lock(hashtextextended(${name}, 0))`.execute(transaction);
}

/** Converts the values that would break a query: neither database stores NUL in text, and a boolean crashes libsql. */
export function portableValue(value: unknown): unknown {
  if (typeof value === "boolean") return Number(value);
  return typeof value === "string" ? value.replaceAll("\0", "\uFFFD") : value;
}
