import { readdir, rename, rm } from "node:fs/promises";
import path from "node:path";
import { flushPath, makeDirectory } from "../fsops/durable.js";
import { writeBackup } from "./backup.js";

/** Only files that are named in this way are ever removed. Their names sort by time. */
const ROTATED_NAME = /^brep-\d{8}T\d{6}\.\d{3}Z(\.flawed)?\.tar$/;
const FLAWED_SUFFIX = ".flawed.tar";

interface Rotation {
  readonly file: string;
  readonly problems: readonly string[];
  readonly removed: readonly string[];
}

/** Writes a backup into `directory`, and only once that is on disk removes the older ones beyond `keep`. */
export async function rotateBackups(
  configFile: string,
  directory: string,
  keep: number,
  signal: AbortSignal,
): Promise<Rotation> {
  await makeDirectory(directory, 0o700);
  const stem = path.join(directory, `brep-${new Date().toISOString().replace(/[-:]/g, "")}`);
  const problems = await writeBackup(configFile, `${stem}.tar`, signal);
  const file = stem + (problems.length > 0 ? FLAWED_SUFFIX : ".tar");
  await rename(`${stem}.tar`, file);
  await flushPath(directory);

  const names = (await readdir(directory)).filter((name) => ROTATED_NAME.test(name));
  const listed = names.sort().map((name) => path.join(directory, name));
  // The new file comes first even if the clock has been set back.
  const newestFirst = [...new Set([file, ...listed.reverse()])];
  // What a damaged site has lost may be only in the last backup without problems.
  const lastSound = newestFirst.find((each) => !each.endsWith(FLAWED_SUFFIX));
  const removed = newestFirst.slice(keep).filter((each) => each !== lastSound);
  for (const each of removed) await rm(each, { force: true });
  return { file, problems, removed };
}
