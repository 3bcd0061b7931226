import path from "node:path";
import { CreationRecord } from "../../fsops/creation-record.js";
import type { DatabaseOptions } from "./database.js";
import { standardPostgresUrl } from "./postgres-url.js";
import { sqliteFile, sqliteFileDamage } from "./sqlite-file.js";

/** Names the database in a message, without the password that its URL may hold. */
export function describeDatabase({ stateDirectory, url }: DatabaseOptions): string {
  if (url === undefined) return sqliteFile(stateDirectory);
  const standard = standardPostgresUrl(url);
  const parsed = standard === undefined ? undefined : new URL(standard);
  return parsed ? `${parsed.protocol}//${parsed.host}${parsed.pathname}` : "at database-url";
}

export function creationRecordOf(options: DatabaseOptions): CreationRecord {
  const name = describeDatabase(options);
  // A SQLite database is recorded by file name alone, so that the state directory can be moved.
  return new CreationRecord(options.stateDirectory, "database", options.url === undefined ? path.basename(name) : name);
}

/** Says what is wrong with a database that has lost its content, and names the ways out. */
export function lossMessage(options: DatabaseOptions, cause: string): string {
  const files = options.url === undefined ? [`${sqliteFile(options.stateDirectory)}*`] : [];
  const toMove = [...files, creationRecordOf(options).file].join(" and ");
  return (
    `unable to open the database ${describeDatabase(options)}: ${cause}; restore it from a backup, ` +
    `or move ${toMove} away to start again with no tokens and no builds`
  );
}

/** Returns an error message if the SQLite file is visibly missing or damaged. It does not open the database. */
export function databaseFileProblem(options: DatabaseOptions): string | undefined {
  if (options.url !== undefined) return undefined;
  const damage = sqliteFileDamage(sqliteFile(options.stateDirectory), creationRecordOf(options).exists());
  return damage && lossMessage(options, damage);
}
