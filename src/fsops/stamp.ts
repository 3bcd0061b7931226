import type { Stats } from "node:fs";
import { stat } from "node:fs/promises";

const WRITING_MILLISECONDS = 1000;

/** Returns a text that changes whenever the file is edited or replaced. */
export const stampFrom = ({ ino, size, mtimeMs, ctimeMs }: Stats): string => `${ino} ${size} ${mtimeMs} ${ctimeMs}`;

/** Resolves to a file's stamp, which is empty if the file cannot be found. */
export const stampOf = (file: string): Promise<string> => stat(file).then(stampFrom, () => "");

/** Whether one of the files has changed so recently that whoever writes it may not have finished. */
export async function isBeingWritten(files: readonly string[]): Promise<boolean> {
  const found = await Promise.all(files.map((file) => stat(file).catch(() => undefined)));
  return found.some((each) => each && Math.abs(Date.now() - each.ctimeMs) < WRITING_MILLISECONDS);
}
