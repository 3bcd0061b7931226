import { existsSync } from "node:fs";
import { mkdir, readFile } from "node:fs/promises";
import path from "node:path";
import { InvalidValue, quote } from "../../../build2/error.js";
import { replaceFile } from "../../../fsops/durable.js";
import { hasCode, unlessMissing } from "../../../fsops/system-error.js";
import { ArchiveError } from "../../../platform/archive/entry.js";
import { messageOf } from "../../../platform/errors/message.js";
import type { Log } from "../../../platform/log/log.js";
import { CHECKSUMS_FILE, parseChecksums, parseSnapshotName } from "../layout.js";
import { targetOf } from "../store.js";
import type { Control } from "./control.js";
import { readDeb } from "./deb.js";

/**
 * What was read from a snapshot's packages is kept in this file inside it, and so expires with it. The file is in a
 * directory so that no build can supply it: upstream's handler stores files of any name, but no directories.
 */
const CONTENTS_FILE = ".apt/contents.json";
/** A file with another number is made anew, so raise this when the rules for control data change. */
const FORMAT = 1;
const MAX_PACKAGES = 64;
const READ_ATTEMPTS = 5;

export interface DebPackage extends Control {
  readonly file: string;
  readonly size: number;
  readonly sha256sum: string;
}

/** The .deb files of one upload. */
export interface Contents {
  readonly packages: DebPackage[];
  readonly leftOut: { readonly file: string; readonly cause: string }[];
}

export interface Reading {
  readonly log: Log;
  readonly signal?: AbortSignal | undefined;
}

async function storedContents(snapshot: string): Promise<Contents | undefined> {
  const text = await unlessMissing(readFile(path.join(snapshot, CONTENTS_FILE), "utf8"));
  try {
    const stored = JSON.parse(text ?? "{}");
    return stored.format === FORMAT ? stored : undefined;
  } catch {
    return undefined;
  }
}

async function storeContents(snapshot: string, contents: Contents): Promise<void> {
  const file = path.join(snapshot, CONTENTS_FILE);
  // Its parents are not created, as that would bring back a snapshot that has just been removed.
  await mkdir(path.dirname(file)).catch((error) => {
    if (!hasCode(error, "EEXIST")) throw error;
  });
  await replaceFile(file, JSON.stringify({ format: FORMAT, ...contents }));
}

/** Whether a failure is not the package's fault. A decompressor may be missing, or have been killed without a word. */
const mayPass = (error: unknown): boolean =>
  error instanceof ArchiveError ? /(not installed|: )$/.test(error.message) : !(error instanceof InvalidValue);

/**
 * Reads the .deb files of a snapshot, logs why any are left out, and stores the outcome. `label` names the upload in
 * the log. Rejects with ENOENT if the snapshot has been removed.
 */
export async function recordContents(snapshot: string, label: string, { log, signal }: Reading): Promise<Contents> {
  const checksumsFile = path.join(snapshot, CHECKSUMS_FILE);
  const debs = parseChecksums(await readFile(checksumsFile, "utf8")).filter(({ name }) => name.endsWith(".deb"));
  const contents: Contents = { packages: [], leftOut: [] };
  let isFinal = debs.length > 0;
  function leaveOut(file: string, cause: string): void {
    contents.leftOut.push({ file, cause });
    log.warning(`${quote(file)} of ${label} is left out of the apt repository: ${cause}`);
  }

  for (const { name: file, sha256sum } of debs.slice(0, MAX_PACKAGES)) {
    try {
      contents.packages.push({ ...(await readDeb(path.join(snapshot, file), signal)), file, sha256sum });
    } catch (error) {
      if (error instanceof InvalidValue) leaveOut(file, error.message);
      else if (error instanceof ArchiveError) leaveOut(file, `its control archive cannot be read: ${error.message}`);
      else if (hasCode(error, "ENOENT", "EACCES") && existsSync(checksumsFile)) leaveOut(file, "it cannot be opened");
      else throw error;
      if (mayPass(error)) isFinal = false;
    }
  }
  const excess = debs[MAX_PACKAGES];
  if (excess) leaveOut(excess.name, `it and all later files are beyond the ${MAX_PACKAGES} that one upload may have`);

  try {
    if (isFinal) await storeContents(snapshot, contents);
  } catch (error) {
    if (!hasCode(error, "ENOENT")) log.warning(`unable to keep the control data of ${label}: ${messageOf(error)}`);
  }
  return contents;
}

/** Resolves to the contents of the snapshot that a configuration's link leads to, or to `undefined` if there is none. */
export async function latestContents(link: string, reading: Reading): Promise<Contents | undefined> {
  // No lock is held, so a new upload may remove the snapshot while we read it. Another attempt finds the new one.
  for (let attempt = 0; attempt < READ_ATTEMPTS; attempt++) {
    const target = await targetOf(link);
    const snapshot = path.resolve(path.dirname(link), target ?? "");
    if (path.dirname(snapshot) !== path.dirname(link) || !parseSnapshotName(path.basename(snapshot))) return undefined;
    const contents = (await storedContents(snapshot)) ?? (await unlessMissing(recordContents(snapshot, link, reading)));
    if (contents) return contents;
  }
  return undefined;
}
