import { accessSync, constants, statSync } from "node:fs";
import path from "node:path";

export function isExecutableFile(file: string): boolean {
  try {
    accessSync(file, constants.X_OK);
    return statSync(file).isFile();
  } catch {
    return false;
  }
}

/** Returns the full path of a program on `PATH`, or `undefined` if it is not there. */
export function findProgram(name: string): string | undefined {
  const directories = (process.env.PATH ?? "").split(path.delimiter).filter(Boolean);
  return directories.map((directory) => path.resolve(directory, name)).find(isExecutableFile);
}
