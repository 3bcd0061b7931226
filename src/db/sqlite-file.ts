import { randomUUID } from "node:crypto";
import { existsSync, statSync } from "node:fs";
import { link, rm } from "node:fs/promises";
import path from "node:path";
import { hasCode } from "../errors/inspect.js";
import { createFlushedFile, flushPath, makeDirectory } from "../fsops/durable.js";

const SMALLEST_PAGE_BYTES = 512;

export const sqliteFile = (stateDirectory: string): string => path.join(stateDirectory, "brep.sqlite");

// These checks never open the file, because closing any descriptor of it drops this process's SQLite locks.
const sizeOf = (file: string): number | undefined => statSync(file, { throwIfNoEntry: false })?.size;

/** The damage that SQLite itself would take for a new or a whole database. */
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
 * Creates the file unless it exists. It appears with its header already written by `initialize`, so an empty file is
 * never the work of a crash, or of another process that is starting.
 */
export async function createSqliteFile(file: string, initialize: (file: string) => void): Promise<void> {
  if (existsSync(file)) return;
  const directory = path.dirname(file);
  await makeDirectory(directory, 0o700);
  const temporary = path.join(directory, `.new-database-${randomUUID()}`);
  try {
    // SQLite gives its side files the same mode.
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
