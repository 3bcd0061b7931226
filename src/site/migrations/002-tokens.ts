import type { Migration } from "../../platform/db/migrate.js";

export const up: Migration = async (db, { text }) => {
  await db.schema
    .createTable("tokens")
    .addColumn("sha256", text, (column) => column.primaryKey())
    .addColumn("name", text, (column) => column.notNull())
    .addColumn("scopes", text, (column) => column.notNull())
    .addColumn("created", "bigint", (column) => column.notNull())
    .addColumn("expires", "bigint")
    .execute();
};
