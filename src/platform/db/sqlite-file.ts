import { randomUUID } from "node:crypto";
import { existsSync, statSync } from "node:fs";
import { link, rm } from "node:fs/promises";
import path from "node:path";
import { createFlushedFile, flushPath, makeDirectory } from "../../fsops/durable.js";
import { hasCode } from "../../fsops/system-error.js";

const SMALLEST_PAGE_BYTES = 512;

export const sqliteFile = (stateDirectory: string): string => path.join(stateDirectory, "brep.sqlite");

// The file is checked only with stat, because closing any descriptor of it would release this process's SQLite locks.
const sizeOf = (file: string): number | undefined => statSync(file, { throwIfNoEntry: false })?.size;

/** Describes damage that SQLite would not report, because it would take the file for a new or a complete database. */
export function sqliteFileDamage(file: string, wasCreated: boolean): string | undefined {
  const hasWriteAheadLog = (sizeOf(`${file}-wal`) ?? 0) > 0;
  const size = sizeOf(file);
  if (size === undefined)
    return wasCreated || hasWriteAheadLog ? "the file is missing, but this site had one" : undefined;
  if (size === 0) return "the file is empty";
  // A full disk can cut a page short too, but then the write-ahead log still holds that page.
  return size % SMALLEST_PAGE_BYTES !== 0 && !hasWriteAheadLog ? "the file is cut short, or is no database" : undefined;
}

/**
 * Creates the database file unless it exists. The file appears only after `initialize` has written its header, so an
 * empty file always means damage, and never a crash or another process that is starting.
 */
export async function createSqliteFile(file: string, initialize: (file: string) => void): Promise<void> {
  if (existsSync(file)) return;
  const directory = path.dirname(file);
  await makeDirectory(directory, 0o700);
  const temporary = path.join(directory, `.new-database-${randomUUID()}`);
  try {
    // Only the owner may read the database. SQLite gives its write-ahead log and index the same mode.
    await createFlushedFile(temporary, "", 0o600);
    initialize(temporary);
    await link(temporary, file);
  } catch (error) {
    if (!hasCode(error, "EEXIST")) throw error;
  } finally {
    await rm(temporary, { force: true });
  }
  await flushPath(directory);
}
