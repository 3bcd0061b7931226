import { stat } from "node:fs/promises";

const WRITING_MILLISECONDS = 1000;

/** Returns a text that changes whenever the file is edited or replaced, or appears or disappears. */
export async function stampOf(file: string): Promise<string> {
  const found = await stat(file).catch(() => undefined);
  return found ? `${found.ino} ${found.size} ${found.mtimeMs} ${found.ctimeMs}` : "";
}

/** Whether one of the files has changed so recently that whoever writes it may not have finished. */
export async function isBeingWritten(files: readonly string[]): Promise<boolean> {
  const found = await Promise.all(files.map((file) => stat(file).catch(() => undefined)));
  return found.some((each) => each && Math.abs(Date.now() - each.ctimeMs) < WRITING_MILLISECONDS);
}
