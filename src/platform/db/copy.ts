import { sql } from "kysely";
import { UserError } from "../errors/user-error.js";
import type { Database } from "./database.js";
import { countRows, insertRows, lastId, listTables, readRows, setLastId } from "./rows.js";

/** Copies every table into an empty PostgreSQL database, all or nothing. Resolves to the row count of each. */
export async function copyDatabase(sqlite: Database, postgres: Database): Promise<Map<string, number>> {
  const counts = new Map<string, number>();
  await sqlite.transaction().execute((source) =>
    postgres.transaction().execute(async (target) => {
      const [from, to] = [source as Database, target as Database];
      const tables = await listTables(from);
      for (const table of tables) {
        await sql`lock table ${sql.table(table)} in exclusive mode`.execute(to);
        const { rows } = await sql`select 1 from ${sql.table(table)} limit 1`.execute(to);
        if (rows.length > 0)
          throw new UserError(`the PostgreSQL database is in use (its table ${table} has rows); copy into a new one`);
      }
      for (const table of tables) {
        for await (const rows of readRows(from, table)) await insertRows(to, table, rows);
        await setLastId(to, table, await lastId(from, table));
        counts.set(table, await countRows(to, table));
      }
    }),
  );
  await sql`analyze`.execute(postgres);
  return counts;
}
