import type { Database } from "../../platform/db/database.js";
import type { AuditEntry } from "./entry.js";

// The entries about tokens are in the database, so that one transaction holds a change and its entry. For the same
// reason the repository keeps its own entries; see repository/store/audit-files.ts.

type Tables = { audit_entries: { serial?: number; entry: string } };

export async function insertAuditEntry(transaction: Database, entry: AuditEntry): Promise<void> {
  await transaction
    .withTables<Tables>()
    .insertInto("audit_entries")
    .values({ entry: JSON.stringify(entry) })
    .execute();
}

/** Resolves to the database's entries, the oldest first. */
export async function selectAuditEntries(database: Database): Promise<AuditEntry[]> {
  const rows = await database
    .withTables<Tables>()
    .selectFrom("audit_entries")
    .select("entry")
    .orderBy("serial")
    .execute();
  return rows.map(({ entry }) => JSON.parse(entry));
}
