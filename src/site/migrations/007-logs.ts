import { sql } from "kysely";
import type { Database } from "../../platform/db/database.js";
import type { Migration } from "../../platform/db/migrate.js";

const PART_SIZE = 512 * 1024;
/** A smaller log is quick to read as one value, and is left as it is so that upgrading a large site stays quick. */
const LARGE_LOG_SIZE = 4 * PART_SIZE;

type Tables = {
  build_logs: { build_id: number; operation: string; gzip: Buffer; parts_id: string | null; parts: number };
  build_log_parts: { build_id: number; parts_id: string; position: number; gzip: Buffer };
};

async function splitLargeLogs(database: Database): Promise<void> {
  const typed = database.withTables<Tables>();
  const large = typed.selectFrom("build_logs").where(sql`length(gzip)`, ">", LARGE_LOG_SIZE);
  for (const key of await large.select(["build_id", "operation"]).execute()) {
    const log = typed.selectFrom("build_logs").where((where) => where.and(key));
    const { gzip } = await log.select("gzip").executeTakeFirstOrThrow();
    const parts = Math.floor(gzip.length / PART_SIZE);
    const owner = { build_id: key.build_id, parts_id: key.operation };
    for (let position = 0; position < parts; position++) {
      const part = gzip.subarray(position * PART_SIZE, (position + 1) * PART_SIZE);
      await typed
        .insertInto("build_log_parts")
        .values({ ...owner, position, gzip: part })
        .execute();
    }
    await typed
      .updateTable("build_logs")
      .set({ parts_id: owner.parts_id, parts, gzip: gzip.subarray(parts * PART_SIZE) })
      .where((where) => where.and(key))
      .execute();
  }
}

// These tables and their columns are explained in builds/tables.ts.
export const up: Migration = async (database, { text, bytes }) => {
  const statements = [
    sql`alter table build_logs add column parts_id ${text}`,
    sql`alter table build_logs add column parts integer not null default 0`,

    sql`create table build_log_parts (
      build_id bigint not null references builds (id) on delete cascade,
      parts_id ${text} not null,
      position integer not null,
      gzip ${sql.raw(bytes)} not null,
      primary key (build_id, parts_id, position)
    )`,

    sql`create table live_logs (
      build_key ${text} not null references sessions (build_key) on delete cascade,
      stamp ${text} not null,
      position bigint not null,
      operation ${text} not null,
      step ${text} not null,
      line bigint not null,
      content ${sql.raw(bytes)} not null,
      primary key (build_key, stamp, position)
    )`,

    sql`create table build_manifests (
      package_id bigint primary key references build_packages (id) on delete cascade,
      content ${sql.raw(bytes)} not null
    )`,
  ];
  for (const statement of statements) await statement.execute(database);
  await splitLargeLogs(database);
};
