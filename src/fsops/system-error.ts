/** Whether `error` is a system error with one of these codes, such as `ENOENT`. */
export function hasCode(error: unknown, ...codes: string[]): boolean {
  return error instanceof Error && "code" in error && codes.includes(String(error.code));
}

/** Whether `error` reports a full disk, an exceeded quota or a file size limit. */
export function isOutOfSpace(error: unknown): boolean {
  // Node 20 reports EDQUOT as an unknown error with the number 122.
  return hasCode(error, "ENOSPC", "EDQUOT", "EFBIG", "SQLITE_FULL", "Unknown system error -122");
}

/** Awaits a file operation, and resolves to `undefined` if it fails because the path does not exist. */
export async function unlessMissing<T>(operation: Promise<T>): Promise<T | undefined> {
  try {
    return await operation;
  } catch (error) {
    if (hasCode(error, "ENOENT", "ENOTDIR")) return undefined;
    throw error;
  }
}
