import type { ColumnDataType, Expression, QueryExecutorProvider } from "kysely";
import { PostgresAdapter, sql } from "./kysely.js";

// The few places where SQLite and PostgreSQL differ.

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

/** For `modifyEnd()` of a select in a transaction. SQLite needs no row locks: its writers take turns. */
export function forUpdate(transaction: QueryExecutorProvider, mode?: "skip locked"): Expression<unknown> {
  if (!isPostgres(transaction)) return sql``;
  return mode ? sql`for update skip locked` : sql`for update`;
}

/** Makes the transactions that lock the same name take turns, across servers, until each ends. */
export async function lockName(transaction: QueryExecutorProvider, name: string): Promise<void> {
  if (isPostgres(transaction))
    await sql`select pg_advisory_xact_lock(hashtextextended(${name}, 0))`.execute(transaction);
}

/** Neither database can hold a NUL in text, and libsql aborts the process on a boolean. */
export function portableValue(value: unknown): unknown {
  if (typeof value === "boolean") return Number(value);
  return typeof value === "string" ? value.replaceAll("\0", "\uFFFD") : value;
}
