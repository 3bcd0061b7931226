import type { Dirent } from "node:fs";
import { type FileHandle, open, readdir } from "node:fs/promises";
import path from "node:path";
import { unlessMissing } from "../fsops/system-error.js";
import { UserError } from "../platform/errors/user-error.js";
import { allArchivePaths, archivePath, compareReleases, labelOf, type Release } from "../repository/release.js";
import { EMPTY } from "../repository/snapshot.js";
import { partitionPoint } from "../repository/sorted.js";
import { isAuditFile, listAuditFiles } from "../repository/store/audit-files.js";
import { INDEX_FILES, Layout, RECORDS } from "../repository/store/layout.js";
import { indexLinks } from "../repository/store/links.js";
import { currentGeneration } from "../repository/store/read.js";
import { parseHead, parseRecord, splitLines } from "../repository/store/records.js";
import { type BackupWriter, contentOf } from "./writer.js";

/** One generation of the index. Its files are open, so they stay readable after a later publish has deleted them. */
interface Generation {
  readonly name: string;
  readonly files: Map<string, FileHandle>;
}

const close = (generation: Generation | undefined): Promise<unknown> =>
  Promise.all([...(generation?.files.values() ?? [])].map((handle) => handle.close()));

async function openGeneration(layout: Layout): Promise<Generation> {
  for (;;) {
    const generation: Generation = { name: currentGeneration(layout), files: new Map() };
    const directory = path.join(layout.generations, generation.name);
    for (const file of (await unlessMissing(readdir(directory))) ?? []) {
      const handle = await unlessMissing(open(path.join(directory, file)));
      if (handle) generation.files.set(file, handle);
    }
    // The current generation is never deleted, so this one was whole.
    if (currentGeneration(layout) === generation.name) return generation;
    await close(generation);
  }
}

async function* linesOf(handle: FileHandle): AsyncGenerator<Buffer, undefined> {
  let rest = Buffer.alloc(0);
  for await (const chunk of contentOf(handle)) {
    const content = Buffer.concat([rest, chunk]);
    yield* splitLines(content);
    rest = content.subarray(content.lastIndexOf(0x0a) + 1);
  }
}

/** Reads a generation's records a line at a time. Resolves to the head, and to the listed and yanked releases. */
async function readRecords(layout: Layout, { name, files }: Generation) {
  const file = path.join(layout.generations, name, RECORDS);
  const damaged = new UserError(`${file} is missing or damaged; see 'brep repo verify'`);
  const handle = files.get(RECORDS);
  if (!handle) throw damaged;
  const lines = linesOf(handle);
  async function parseNext<T>(parse: (line: Buffer) => T): Promise<T> {
    const { value = Buffer.alloc(0) } = await lines.next();
    try {
      return parse(value);
    } catch (error) {
      throw error instanceof UserError ? error : damaged;
    }
  }
  const head = await parseNext((line) => parseHead(line, file));
  async function* releases(): AsyncGenerator<Release, undefined> {
    let next = 0;
    for (let index = 0; index < head.count; index++) {
      const release = await parseNext((line) => parseRecord(line, () => Buffer.alloc(0)));
      const end = partitionPoint(head.yanked, (yanked) => compareReleases(yanked, release) < 0);
      yield* head.yanked.slice(next, end);
      yield release;
      next = end;
    }
    yield* head.yanked.slice(next);
  }
  return { head, releases: releases() };
}

/** Tells a release from another that was published under its name after it was removed. */
const identityOf = (release: Release): string => `${archivePath(release)} ${release.sha256sum} ${release.published}`;

/** Walks two generations side by side, and yields each release as it is in the older, in the newer, or in both. */
async function* pairs(
  older: AsyncIterator<Release, undefined> | undefined,
  newer: AsyncIterable<Release>,
): AsyncIterable<{ before?: Release; after?: Release }> {
  let before = (await older?.next())?.value;
  for await (const after of newer) {
    let same: Release | undefined;
    for (; before && compareReleases(before, after) <= 0; before = (await older?.next())?.value) {
      if (identityOf(before) === identityOf(after)) same = before;
      else yield { before };
    }
    yield { before: same, after };
  }
  for (; before; before = (await older?.next())?.value) yield { before };
}

/**
 * Adds the archives of one generation, and resolves to that generation. It takes no lock. If an archive has been
 * removed by the time that its turn comes, it goes on to the newest generation, and adds only what is new in that.
 */
async function addArchives(writer: BackupWriter, layout: Layout, stored: Layout): Promise<Generation> {
  const nameOf = (file: string): string => path.join(stored.served, file);
  let older: Generation | undefined;
  let missedBefore = new Set<string>();
  for (;;) {
    const generation = await openGeneration(layout);
    const missed = new Set<string>();
    const outdated = new Set<string>();
    const olderReleases = older && (await readRecords(layout, older)).releases;
    const kept = new Set<string>();
    for await (const { before, after } of pairs(olderReleases, (await readRecords(layout, generation)).releases)) {
      if (!after) for (const file of before ? allArchivePaths(before) : []) outdated.add(file);
      else if (!before) {
        // A removal deletes the listed archive first, so if that is still there afterwards, the others were too.
        let checksum: string | undefined;
        for (const file of allArchivePaths(after).reverse()) {
          checksum = await writer.addFile(path.join(layout.served, file), nameOf(file));
          if (older) kept.add(file);
        }
        if (checksum !== after.sha256sum) missed.add(identityOf(after));
      } else if (missedBefore.has(identityOf(after))) {
        // A removal changes the index before it deletes the archive, so this was none.
        writer.problems.push(`the archive of ${labelOf(after)} is missing or altered; see 'brep repo verify'`);
      }
    }
    for (const file of outdated) if (!kept.has(file)) writer.withdrawn.add(nameOf(file));
    await close(older);
    if (missed.size === 0) return generation;
    [older, missedBefore] = [generation, missed];
  }
}

/** Adds the audit log as it was in a generation, so that it tells of no later change. */
async function addAuditLog(writer: BackupWriter, layout: Layout, stored: Layout, { files }: Generation): Promise<void> {
  const [last, handle] = [...files].find(([name]) => isAuditFile(name)) ?? [];
  for (const name of await listAuditFiles(layout.audit)) {
    if (!last || name < last) await writer.addFile(path.join(layout.audit, name), path.join(stored.audit, name));
  }
  if (last && handle) await writer.addOpenFile(handle, path.join(stored.audit, last));
}

/** Adds a repository as it was at one moment, with one generation of its index. */
export async function addRepository(writer: BackupWriter, source: string, name: string): Promise<void> {
  const [layout, stored] = [new Layout(source), new Layout(name)];
  if (currentGeneration(layout) === "") {
    await writer.addTree(source, name, (entry) => !entry.name.startsWith(".") && entry.name !== "index");
    return;
  }
  await writer.addDirectory(source, name);
  await writer.addContents(layout.settings, stored.settings);
  // These are the files that an operator has put beside the archives.
  const isExtra = (entry: Dirent): boolean =>
    entry.isDirectory() || !(INDEX_FILES.includes(entry.name) || entry.name.endsWith(".tar.gz"));
  await writer.addContents(layout.served, stored.served, isExtra);

  const generation = await addArchives(writer, layout, stored);
  for (const [file, handle] of generation.files) {
    await writer.addOpenFile(handle, path.join(stored.generations, generation.name, file));
  }
  await addAuditLog(writer, layout, stored, generation);
  await writer.addLink(generation.name, stored.current);
  const { head } = await readRecords(layout, generation);
  for (const { file, target } of indexLinks(stored, { ...EMPTY, ...head })) await writer.addLink(target, file);
  await close(generation);
}
