import { link, readdir, readFile, rename, stat } from "node:fs/promises";
import path from "node:path";
import { createFlushedFile, flushPath, makeDirectory } from "../../fsops/durable.js";
import { giveToParentOwner } from "../../fsops/ownership.js";
import { unlessMissing } from "../../fsops/system-error.js";
import type { AuditEntry } from "../../site/audit/entry.js";
import { type Layout, READ_ONLY } from "./layout.js";
import { currentGeneration } from "./read.js";
import type { WriterDirectory } from "./writer-directory.js";

// The repository's audit log is a series of numbered files in `audit/`, with one entry a line. A commit writes the last
// file, with its own entries added, into its generation, so the switch commits a change and its entries together.
// Afterwards that file is linked into `audit/`. If the writer crashes in between, the next one does it.

const FILE_NAME = /^audit-(\d{8})\.jsonl$/;
/** Every commit writes the last file again, so a new one is begun at this size. */
const FULL_BYTES = 64 * 1024;

export const isAuditFile = (name: string): boolean => FILE_NAME.test(name);

const nameAfter = (name = ""): string =>
  `audit-${String(Number(FILE_NAME.exec(name)?.[1] ?? 0) + 1).padStart(8, "0")}.jsonl`;

/** Lists the log's files in `audit/` or in a generation, the oldest first. */
export async function listAuditFiles(directory: string): Promise<string[]> {
  return ((await unlessMissing(readdir(directory))) ?? []).filter(isAuditFile).sort();
}

/** Linux refuses a link to another user's file, such as one that a `sudo` command wrote. */
const linkOrCopy = (source: string, target: string): Promise<void> =>
  link(source, target).catch(async () => createFlushedFile(target, await readFile(source), READ_ONLY));

/** Brings `audit/` up to date with a generation that has been committed. */
export async function linkAuditFile(layout: Layout, generation: string, writer: WriterDirectory): Promise<void> {
  const directory = path.join(layout.generations, generation);
  for (const name of await listAuditFiles(directory)) {
    const [source, target] = [path.join(directory, name), path.join(layout.audit, name)];
    const [committed, linked] = await Promise.all([stat(source), unlessMissing(stat(target))]);
    // A file only grows. The one in `audit/` is the longer if an older `index/` has been put back.
    if (linked && linked.size >= committed.size) continue;
    const staged = writer.newPath();
    await linkOrCopy(source, staged);
    if (!linked && (await makeDirectory(layout.audit))) await giveToParentOwner(layout.audit);
    await rename(staged, target);
  }
}

/** Writes new entries into the directory of the generation that will replace `previous`. */
export async function writeAuditFile(
  layout: Layout,
  { directory, previous, entries }: { directory: string; previous: string; entries: readonly AuditEntry[] },
  writer: WriterDirectory,
): Promise<void> {
  await linkAuditFile(layout, previous, writer);
  const last = (await listAuditFiles(layout.audit)).at(-1);
  // After this commit, the earlier entries may be nowhere but in `audit/`.
  if (last) await flushPath(layout.audit);
  if (entries.length === 0)
    return last ? linkOrCopy(path.join(layout.audit, last), path.join(directory, last)) : undefined;
  const lines = Buffer.from(entries.map((entry) => `${JSON.stringify(entry)}\n`).join(""));
  const isContinued = last !== undefined && (await stat(path.join(layout.audit, last))).size < FULL_BYTES;
  const earlier = isContinued ? await readFile(path.join(layout.audit, last)) : Buffer.alloc(0);
  // A damaged last line must not swallow the first new entry.
  const separator = Buffer.from(earlier.length === 0 || earlier.at(-1) === 0x0a ? "" : "\n");
  const file = path.join(directory, isContinued ? last : nameAfter(last));
  await createFlushedFile(file, Buffer.concat([earlier, separator, lines]), READ_ONLY);
}

/** Reads the current generation's file of the log, which `audit/` may not have yet. */
async function readCommitted(layout: Layout): Promise<Map<string, Buffer>> {
  for (;;) {
    const generation = currentGeneration(layout);
    const directory = path.join(layout.generations, generation);
    const files = new Map<string, Buffer>();
    for (const name of await listAuditFiles(directory)) {
      files.set(name, (await unlessMissing(readFile(path.join(directory, name)))) ?? Buffer.alloc(0));
    }
    // The current generation is never deleted, so this one was whole.
    if (currentGeneration(layout) === generation) return files;
  }
}

function parseEntry(line: string): AuditEntry | undefined {
  try {
    const entry: AuditEntry = JSON.parse(line);
    const texts = [entry.time, entry.action, entry.subject, entry.by, ...Object.values(entry.details)];
    return texts.every((text) => typeof text === "string") && Date.parse(entry.time) >= 0 ? entry : undefined;
  } catch {
    return undefined;
  }
}

/** Yields the repository's entries in the order of their commits. It needs no lock, and no intact index. */
export async function* readAuditFiles(layout: Layout, onDamage: (message: string) => void): AsyncGenerator<AuditEntry> {
  const committed = await readCommitted(layout);
  let previous: string | undefined;
  for (const name of [...new Set([...(await listAuditFiles(layout.audit)), ...committed.keys()])].sort()) {
    const file = path.join(layout.audit, name);
    if (previous && nameAfter(previous) !== name)
      onDamage(`${path.join(layout.audit, nameAfter(previous))} is missing`);
    previous = name;
    const linked = (await unlessMissing(readFile(file))) ?? Buffer.alloc(0);
    const newest = committed.get(name) ?? linked;
    const lines = (newest.length > linked.length ? newest : linked).toString().split("\n");
    for (const [index, line] of lines.entries()) {
      const entry = line && parseEntry(line);
      if (entry) yield entry;
      else if (line) onDamage(`${file}:${index + 1}: this entry is damaged`);
    }
  }
}
