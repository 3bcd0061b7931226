import { existsSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import type { CompiledQuery, QueryResult } from "kysely";
import Libsql from "libsql";
import { portableValue } from "./portable.js";
import { createSqliteFile } from "./sqlite-file.js";

const BUSY_LIMIT_MILLISECONDS = 60_000;
const CACHED_STATEMENTS = 500;
/** Statements longer than this are not cached. They are bulk inserts, which seldom repeat and take much memory. */
const CACHED_LENGTH = 5000;

const isBusy = (error: unknown): boolean =>
  error instanceof Error && "code" in error && String(error.code).startsWith("SQLITE_BUSY");

/** Retries `attempt` while the database is locked. SQLite's own busy timeout would block the event loop. */
async function whenFree<T>(attempt: () => T): Promise<T> {
  const deadline = Date.now() + BUSY_LIMIT_MILLISECONDS;
  for (let pause = 1; ; pause = Math.min(pause * 2, 16)) {
    try {
      return attempt();
    } catch (error) {
      if (!isBusy(error) || Date.now() > deadline) throw error;
    }
    await sleep(pause * (0.5 + Math.random()));
  }
}

/** Converts a query parameter for libsql, which crashes on unknown types and binds every `number` as a float. */
function bindable(parameter: unknown): unknown {
  const value = portableValue(parameter);
  if (typeof value === "number") return Number.isSafeInteger(value) ? BigInt(value) : value;
  if (value === null || value === undefined) return null;
  if (typeof value === "string" || typeof value === "bigint") return value;
  if (value instanceof Uint8Array) return Buffer.from(value.buffer, value.byteOffset, value.byteLength);
  throw new TypeError(`the database cannot store ${Object.prototype.toString.call(value)}`);
}

/** Turns a row's bytes into `Buffer`s. Neither libsql nor a message from another thread delivers them as such. */
export function withBuffers<Row>(row: unknown): Row {
  const columns = row as Record<string, unknown>;
  for (const name in columns) {
    const value = columns[name];
    if (value instanceof ArrayBuffer) columns[name] = Buffer.from(value);
    else if (value instanceof Uint8Array) columns[name] = Buffer.from(value.buffer, value.byteOffset, value.byteLength);
  }
  return columns as Row;
}

export type Statement = Pick<CompiledQuery, "sql" | "parameters">;

/** What the driver needs of a connection, whichever thread it is in. */
export interface SqliteSession {
  begin(readOnly: boolean): Promise<void>;
  commit(): Promise<void>;
  rollback(): Promise<void>;
  executeQuery<Row>(query: Statement): Promise<QueryResult<Row>>;
  close(): void | Promise<void>;
}

/** A connection to a SQLite file. No other code uses libsql, so the workarounds for its faults are all here. */
export class SqliteConnection implements SqliteSession {
  private readonly statements = new Map<string, Libsql.Statement>();
  private begun = false;

  private constructor(private readonly native: Libsql.Database) {}

  static async open(file: string): Promise<SqliteConnection> {
    await createSqliteFile(file, writeHeader);
    const connection = new SqliteConnection(new Libsql(file));
    try {
      await connection.run("pragma journal_mode = wal; pragma synchronous = full; pragma foreign_keys = on");
      await connection.run("pragma journal_size_limit = 67108864");
      return connection;
    } catch (error) {
      connection.close();
      throw error;
    }
  }

  static openForReading(file: string): SqliteConnection {
    // libsql would create a missing file, and an empty database would hide the loss.
    if (!existsSync(file)) throw new Error(`the database ${file} is missing`);
    const native = new Libsql(file);
    // libsql sorts in memory by default, which would make memory grow with the number of rows that a query groups.
    native.exec("pragma query_only = on; pragma temp_store = file");
    return new SqliteConnection(native);
  }

  /** A writing transaction takes the write lock at its start, because taking it midway can fail and cannot be retried. */
  async begin(readOnly: boolean): Promise<void> {
    await this.run(readOnly ? "begin" : "begin immediate");
    this.begun = true;
  }

  async commit(): Promise<void> {
    await this.run("commit");
    this.begun = false;
  }

  async rollback(): Promise<void> {
    this.begun = false;
    if (this.native.inTransaction) await this.run("rollback");
  }

  async executeQuery<Row>(query: Statement): Promise<QueryResult<Row>> {
    if (this.begun && !this.native.inTransaction) throw new Error("an earlier error ended the transaction");
    if (this.begun || /^\s*(select|pragma|explain|vacuum)\b/i.test(query.sql)) {
      return whenFree(() => this.execute(query));
    }
    // A lone write gets a transaction of its own, so that it runs with the lock held. If it met a busy database, the
    // statement would stay active inside libsql and block later commits.
    await this.begin(false);
    try {
      const result = this.execute<Row>(query);
      await this.commit();
      return result;
    } catch (error) {
      await this.rollback();
      throw error;
    }
  }

  close(): void {
    try {
      // libsql really closes the file only after its statements are garbage-collected. The checkpoint brings the main
      // file up to date at once, so that a copy of it is complete.
      this.native.exec("pragma wal_checkpoint(passive)");
    } catch {
      // A failed checkpoint loses nothing: the write-ahead log stays, and the next connection reads it.
    }
    this.statements.clear();
    this.native.close();
  }

  private run(statements: string): Promise<unknown> {
    return whenFree(() => this.native.exec(statements));
  }

  private execute<Row>({ sql, parameters }: Statement): QueryResult<Row> {
    const statement = this.prepare(sql);
    const values = parameters.map(bindable);
    if (statement.columns().length > 0) return { rows: statement.all(values).map(withBuffers<Row>) };
    return { rows: [], numAffectedRows: BigInt(statement.run(values).changes) };
  }

  private prepare(sql: string): Libsql.Statement {
    const statement = this.statements.get(sql) ?? this.native.prepare(sql);
    if (this.statements.size >= CACHED_STATEMENTS) this.statements.clear();
    if (sql.length <= CACHED_LENGTH) this.statements.set(sql, statement);
    return statement;
  }
}

function writeHeader(file: string): void {
  const native = new Libsql(file);
  try {
    native.exec("pragma synchronous = full; pragma journal_mode = wal");
  } finally {
    native.close();
  }
}
