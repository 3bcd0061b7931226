import { spawnSync } from "node:child_process";
import { readFileSync, statSync } from "node:fs";
import { constants } from "node:os";
import path from "node:path";
import { UserError } from "../../platform/errors/user-error.js";
import { isExecutableFile } from "../../platform/process/find-program.js";

// A bare wrapper is a script named `make` that only runs `exec build-cli "$@"`. It does not name the command, and does
// not run the real make outside a project, so `build-cli` has to do both for it.

function makesOnPath(): string[] {
  const directories = (process.env.PATH ?? "").split(path.delimiter);
  return directories.map((directory) => path.resolve(directory, "make")).filter(isExecutableFile);
}

function isBareWrapper(file: string): boolean {
  return statSync(file).size < 4096 && /^exec +(\S*\/)?build-cli +"\$@"\s*$/m.test(readFileSync(file, "latin1"));
}

/** Whether the first `make` on PATH is a bare wrapper, in which case all our arguments are meant for make. */
export function hasBareWrapper(): boolean {
  const [first] = makesOnPath();
  return first !== undefined && isBareWrapper(first);
}

/** Runs the `make` that the wrapper hides, and returns its exit code. */
export function runLocalMake(args: readonly string[]): number {
  const program = makesOnPath().find((file) => !isBareWrapper(file));
  if (program === undefined) throw new UserError("there is no project to build remotely, and no local make on PATH");
  const { status, signal, error } = spawnSync(program, args, { stdio: "inherit" });
  if (error) throw error;
  return signal ? 128 + constants.signals[signal] : (status ?? 1);
}
