export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

/** Whether `error` is a system error with one of these codes, such as `ENOENT`. */
export function hasCode(error: unknown, ...codes: string[]): boolean {
  return error instanceof Error && "code" in error && codes.includes(String(error.code));
}

/** A full disk, a used-up quota or a file size limit. */
export function isOutOfSpace(error: unknown): boolean {
  // Node 20 has no name for EDQUOT.
  return hasCode(error, "ENOSPC", "EDQUOT", "EFBIG", "SQLITE_FULL", "Unknown system error -122");
}

/** Resolves to `undefined` where the operation found no such file. */
export async function unlessMissing<T>(operation: Promise<T>): Promise<T | undefined> {
  try {
    return await operation;
  } catch (error) {
    if (hasCode(error, "ENOENT", "ENOTDIR")) return undefined;
    throw error;
  }
}
