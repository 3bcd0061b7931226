import { sql } from "kysely";
import type { Migration } from "../../platform/db/migrate.js";

type Tables = { build_tenants: { id: string; repository_url: string; repository_credentials: string | null } };

/** Moves credentials out of the tenants' locations. The builds that are running got them with their tasks. */
export const up: Migration = async (database, { text }) => {
  await sql`alter table build_tenants add column repository_credentials ${text}`.execute(database);
  await sql`alter table sessions add column lacks_credentials integer not null default 0`.execute(database);

  const typed = database.withTables<Tables>();
  const candidates = typed.selectFrom("build_tenants").where("repository_url", "like", "%://%@%");
  for (const { id, repository_url: url } of await candidates.select(["id", "repository_url"]).execute()) {
    const [, start, credentials, rest] = /^([\w+]+:\/\/)([^/?#@]+)@(.*)$/s.exec(url) ?? [];
    if (!start || !credentials || (start.endsWith("ssh://") && !credentials.includes(":"))) continue;
    const split = { repository_url: start + rest, repository_credentials: credentials };
    await typed.updateTable("build_tenants").set(split).where("id", "=", id).execute();
  }
};
