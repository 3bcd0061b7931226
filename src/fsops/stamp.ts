import { stat } from "node:fs/promises";

/** Returns a text that changes whenever the file is edited or replaced, or appears or disappears. */
export async function stampOf(file: string): Promise<string> {
  const found = await stat(file).catch(() => undefined);
  return found ? `${found.ino} ${found.size} ${found.mtimeMs} ${found.ctimeMs}` : "";
}
