import { sql } from "kysely";
import { chunksOf } from "./chunks.js";
import type { Database } from "./database.js";
import { isPostgres } from "./portable.js";

// These functions read and write whole tables, whatever their columns, on either database. Call them in a transaction.

const ROWS_A_STATEMENT = 500;
/** Rows with a blob column are read a few at a time, because each may hold a whole build log. */
const ROWS_WITH_BYTES_A_STATEMENT = 5;

export type Row = Record<string, unknown>;

/** Lists the tables, except the record of migrations, so that each comes after the tables that it refers to. */
export async function listTables(database: Database): Promise<string[]> {
  type Reference = { name: string; parent: string | null };
  const query = isPostgres(database)
    ? sql<Reference>`
        select child.relname as name, parent.relname as parent from pg_class as child
        join pg_namespace as space on space.oid = child.relnamespace
        left join pg_constraint as link on link.conrelid = child.oid and link.contype = 'f'
        left join pg_class as parent on parent.oid = link.confrelid
        where child.relkind = 'r' and space.nspname = current_schema() order by 1`
    : sql<Reference>`
        select child.name, link."table" as parent from sqlite_master as child
        left join pragma_foreign_key_list(child.name) as link
        where child.type = 'table' and child.name not like 'sqlite%' order by 1`;
  const { rows } = await query.execute(database);
  const seen = new Set(["migrations"]);
  function withParents(table: string | null): string[] {
    if (table === null || seen.has(table)) return [];
    seen.add(table);
    return [...rows.filter(({ name }) => name === table).flatMap(({ parent }) => withParents(parent)), table];
  }
  return rows.flatMap(({ name }) => withParents(name));
}

async function batchSize(database: Database, table: string): Promise<number> {
  const blobs = isPostgres(database)
    ? sql`select 1 from pg_attribute where attrelid = quote_ident(${table})::regclass and atttypid = 'bytea'::regtype`
    : sql`select 1 from pragma_table_info(${table}) where lower(type) = 'blob'`;
  return (await blobs.execute(database)).rows.length > 0 ? ROWS_WITH_BYTES_A_STATEMENT : ROWS_A_STATEMENT;
}

/** Yields all the rows of a table, a few at a time. */
export async function* readRows(database: Database, table: string): AsyncIterable<Row[]> {
  const limit = await batchSize(database, table);
  if (isPostgres(database)) {
    await sql`declare all_rows no scroll cursor for select * from ${sql.table(table)}`.execute(database);
    for (;;) {
      const { rows } = await sql<Row>`fetch ${sql.lit(limit)} from all_rows`.execute(database);
      if (rows.length === 0) return void (await sql`close all_rows`.execute(database));
      yield rows;
    }
  }
  for (let after = 0; ; ) {
    const { rows } = await sql<{ _row: number }>`
      select rowid as _row, * from ${sql.table(table)} where rowid > ${after} order by rowid limit ${limit}`.execute(
      database,
    );
    const last = rows.at(-1);
    if (!last) return;
    after = last._row;
    yield rows.map(({ _row, ...row }) => row);
  }
}

export async function insertRows(database: Database, table: string, rows: readonly Row[]): Promise<void> {
  for (const chunk of chunksOf(rows, ROWS_A_STATEMENT)) {
    await database.withTables<Record<string, Row>>().insertInto(table).values(chunk).execute();
  }
}

export async function countRows(database: Database, table: string): Promise<number> {
  const { rows } = await sql<{ count: number }>`select count(*) as count from ${sql.table(table)}`.execute(database);
  return rows[0]?.count ?? 0;
}

const sequenceOf = (table: string) => sql`(
  select max(pg_get_serial_sequence(quote_ident(${table}), attname)) from pg_attribute
  where attrelid = quote_ident(${table})::regclass and attnum > 0 and not attisdropped)`;

/** The last id that the database has generated for a table, or 0. Its row may have been deleted since. */
export async function lastId(database: Database, table: string): Promise<number> {
  if (isPostgres(database)) {
    const { rows } = await sql<{ id: number | null }>`
      select last_value as id from pg_sequences
      where format('%I.%I', schemaname, sequencename) = ${sequenceOf(table)}`.execute(database);
    return rows[0]?.id ?? 0;
  }
  const { rows: found } = await sql`select 1 from sqlite_master where name = 'sqlite_sequence'`.execute(database);
  if (found.length === 0) return 0;
  const { rows } = await sql<{ seq: number }>`select seq from sqlite_sequence where name = ${table}`.execute(database);
  return rows[0]?.seq ?? 0;
}

/** Makes the ids that the database generates for a table continue after `id`. */
export async function setLastId(database: Database, table: string, id: number): Promise<void> {
  if (id === 0) return;
  if (isPostgres(database)) return void (await sql`select setval(${sequenceOf(table)}, ${id})`.execute(database));
  await sql`delete from sqlite_sequence where name = ${table}`.execute(database);
  await sql`insert into sqlite_sequence (name, seq) values (${table}, ${id})`.execute(database);
}
