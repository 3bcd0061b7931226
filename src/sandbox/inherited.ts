import { existsSync, openSync, readdirSync, readFileSync } from "node:fs";

const INFO = "/proc/self/fdinfo";
const CLOSE_ON_EXEC = 0o2000000;
/** Node itself keeps descriptors up to this number from being inherited by child processes. */
const LAST_GUARDED = 15;

let replacements: Map<number, number> | undefined;

function survivesExec(descriptor: number): boolean {
  try {
    const flags = /^flags:\s*(\d+)/m.exec(readFileSync(`${INFO}/${descriptor}`, "latin1"))?.[1] ?? "0";
    return (Number.parseInt(flags, 8) & CLOSE_ON_EXEC) === 0;
  } catch {
    return false;
  }
}

/**
 * Maps each descriptor that this process inherited to a descriptor of `/dev/null`. Inherited descriptors would leak
 * through bubblewrap into the sandbox. Node cannot close them for a child process, but it can replace them.
 */
export function replacementsForInherited(): ReadonlyMap<number, number> {
  replacements ??= new Map(
    (existsSync(INFO) ? readdirSync(INFO).map(Number) : [])
      .filter((descriptor) => descriptor > LAST_GUARDED && survivesExec(descriptor))
      .map((descriptor) => [descriptor, openSync("/dev/null", "r")]),
  );
  return replacements;
}
