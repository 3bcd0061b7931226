import { accessSync, constants, statfsSync, statSync } from "node:fs";
import path from "node:path";
import { hasCode } from "./system-error.js";

/** The file system types of /proc and /sys. `access` tells root that they are writable, but creating a file fails. */
const KERNEL_FILE_SYSTEMS = [0x9fa0, 0x62656572];

/** Returns `directory` if it exists, or else its nearest ancestor that does. */
function nearestExisting(directory: string): string {
  try {
    statSync(directory);
    return directory;
  } catch (error) {
    if (!hasCode(error, "ENOENT", "ENOTDIR")) throw error;
    return nearestExisting(path.dirname(directory));
  }
}

/** Says why this process could not create `directory` or write in it, or returns `undefined`. It changes nothing. */
export function directoryProblem(directory: string): string | undefined {
  try {
    const existing = nearestExisting(directory);
    const subject = existing === directory ? directory : `${directory} cannot be created: ${existing}`;
    if (!statSync(existing).isDirectory()) return `${subject} is not a directory`;
    if (KERNEL_FILE_SYSTEMS.includes(statfsSync(existing).type)) return `${subject} is not writable`;
    try {
      accessSync(existing, constants.W_OK | constants.X_OK);
      return undefined;
    } catch (error) {
      return `${subject} is not writable${hasCode(error, "EROFS") ? " (read-only file system)" : ""}`;
    }
  } catch (error) {
    return `${directory} is not writable: ${(error as Error).message}`;
  }
}

/** Whether two directories are on the same file system, or would be once they are created. */
export function isSameFileSystem(one: string, other: string): boolean {
  return statSync(nearestExisting(one)).dev === statSync(nearestExisting(other)).dev;
}

export function readProblem(file: string): string | undefined {
  try {
    accessSync(file, constants.R_OK);
    return statSync(file).isDirectory() ? `${file} is a directory` : undefined;
  } catch (error) {
    return `${file} ${hasCode(error, "ENOENT") ? "does not exist" : "is not readable"}`;
  }
}
