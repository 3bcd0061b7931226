import { sql } from "kysely";
import { UserError } from "../errors/user-error.js";
import type { Database } from "./database.js";

const ROWS_A_STATEMENT = 500;
/** Rows with a blob column are copied a few at a time, because each may hold a whole build log. */
const ROWS_WITH_BYTES_A_STATEMENT = 5;

type AnyTables = Record<string, Record<string, unknown>>;

/** Lists the tables in the order of their creation, so that each comes after the tables that it refers to. */
async function tablesOf(sqlite: Database): Promise<string[]> {
  const { rows } = await sql<{ name: string }>`
    select name from sqlite_master
    where type = 'table' and name not like 'sqlite%' and name <> 'migrations' order by rowid`.execute(sqlite);
  return rows.map(({ name }) => name);
}

async function copyTable(sqlite: Database, postgres: Database, table: string): Promise<number> {
  const blobs = await sql`select name from pragma_table_info(${table}) where lower(type) = 'blob'`.execute(sqlite);
  const limit = blobs.rows.length > 0 ? ROWS_WITH_BYTES_A_STATEMENT : ROWS_A_STATEMENT;
  let count = 0;
  for (let after = 0; ; ) {
    const { rows } = await sql<{ _row: number }>`
      select rowid as _row, * from ${sql.table(table)} where rowid > ${after} order by rowid limit ${limit}`.execute(
      sqlite,
    );
    const last = rows.at(-1);
    if (!last) return count;
    await postgres
      .withTables<AnyTables>()
      .insertInto(table)
      .values(rows.map(({ _row, ...row }) => row))
      .execute();
    after = last._row;
    count += rows.length;
  }
}

/** Makes PostgreSQL generate ids that continue after the last ones that SQLite generated. */
async function copySequences(sqlite: Database, postgres: Database): Promise<void> {
  const { rows } = await sql<{ name: string; seq: number; key: string }>`
    select sequence.name, seq, field.name as key from sqlite_sequence as sequence
    join pragma_table_info(sequence.name) as field on field.pk = 1 where seq > 0`.execute(sqlite);
  for (const { name, seq, key } of rows) {
    await sql`select setval(pg_get_serial_sequence(${name}, ${key}), ${seq})`.execute(postgres);
  }
}

/** Copies every table into an empty PostgreSQL database, all or nothing. Resolves to the row count of each. */
export async function copyDatabase(sqlite: Database, postgres: Database): Promise<Map<string, number>> {
  const counts = new Map<string, number>();
  await sqlite.transaction().execute((source) =>
    postgres.transaction().execute(async (target) => {
      const [from, to] = [source as Database, target as Database];
      const tables = await tablesOf(from);
      for (const table of tables) {
        await sql`lock table ${sql.table(table)} in exclusive mode`.execute(to);
        const { rows } = await sql`select 1 from ${sql.table(table)} limit 1`.execute(to);
        if (rows.length > 0)
          throw new UserError(`the PostgreSQL database is in use (its table ${table} has rows); copy into a new one`);
      }
      for (const table of tables) counts.set(table, await copyTable(from, to, table));
      await copySequences(from, to);
    }),
  );
  await sql`analyze`.execute(postgres);
  return counts;
}
