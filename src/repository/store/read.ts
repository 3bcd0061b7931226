import { readlinkSync } from "node:fs";
import { open } from "node:fs/promises";
import path from "node:path";
import { hasCode } from "../../fsops/system-error.js";
import { messageOf } from "../../platform/errors/message.js";
import { UserError } from "../../platform/errors/user-error.js";
import { forEachYielding } from "../../platform/process/yielding.js";
import { indexHeader } from "../index-format.js";
import { compareReleases, type Release } from "../release.js";
import { EMPTY, type Snapshot } from "../snapshot.js";
import { partitionPoint } from "../sorted.js";
import { type Layout, PACKAGES, RECORDS, storedName } from "./layout.js";
import { NewerFormat, parseHead, parseRecord, recordLine, splitLines, type TakeEntry } from "./records.js";

/** Returns the name of the generation that clients see, or an empty string before the first commit. */
export function currentGeneration(layout: Layout): string {
  try {
    return readlinkSync(layout.current);
  } catch (error) {
    if (hasCode(error, "ENOENT")) return "";
    throw error;
  }
}

/** Cuts a section's `packages.manifest` into entries of known lengths, without parsing it. */
class IndexCursor {
  private offset: number;

  constructor(
    private readonly content: Buffer,
    header: Buffer,
  ) {
    if (!content.subarray(0, header.length).equals(header)) throw new Error(`${PACKAGES} has another header`);
    this.offset = header.length;
  }

  take(length: number): Buffer {
    this.offset += length;
    return this.content.subarray(this.offset - length, this.offset);
  }

  finish(): void {
    if (this.offset !== this.content.length) throw new Error(`${PACKAGES} has another length`);
  }
}

/** `readFile` reads half a megabyte at a time, and on a busy server each of those waits for the event loop. */
async function readWhole(file: string): Promise<Buffer> {
  await using handle = await open(file);
  const content = Buffer.allocUnsafeSlow((await handle.stat()).size);
  let length = 0;
  for (let bytesRead = -1; bytesRead !== 0 && length < content.length; length += bytesRead) {
    ({ bytesRead } = await handle.read(content, length, content.length - length, length));
  }
  return content.subarray(0, length);
}

async function readRecords(directory: string) {
  const file = path.join(directory, RECORDS);
  const [first, ...lines] = splitLines(await readWhole(file));
  const { count, ...head } = parseHead(first ?? Buffer.alloc(0), file);
  if (count !== lines.length) throw new Error(`${RECORDS} has ${lines.length} of ${count} releases`);
  return { head, lines };
}

/** Turns record lines into releases, and reuses the unchanged ones from `known`, which is in the same order. */
async function matchRecords(lines: readonly Buffer[], take: TakeEntry, known: readonly Release[]): Promise<Release[]> {
  // A slice keeps its whole file in memory, so the slices are copied when only a few releases are new.
  const keep = (piece: Buffer): Buffer => (known.length > 0 ? Buffer.from(piece) : piece);
  let next = 0;
  const match = (line: Buffer): Release => {
    const expected = known[next];
    if (expected && line.equals(recordLine(expected))) {
      next++;
      const entry = take(expected.section, expected.entry.length);
      return entry.equals(expected.entry) ? expected : parseRecord(keep(line), () => keep(entry));
    }
    const fresh = parseRecord(keep(line), (section, length) => keep(take(section, length)));
    if (known.length === 0) return fresh;
    next = partitionPoint(known, (release) => compareReleases(release, fresh) <= 0);
    const old = known[next - 1];
    return old && line.equals(recordLine(old)) && fresh.entry.equals(old.entry) ? old : fresh;
  };
  const releases: Release[] = [];
  await forEachYielding(lines, (line) => releases.push(match(line)));
  return releases;
}

async function readGeneration(layout: Layout, generation: string, known: Snapshot): Promise<Snapshot> {
  const directory = path.join(layout.generations, generation);
  const { head, lines } = await readRecords(directory);
  const cursors = new Map<string, IndexCursor>();
  for (const [section, repositories] of head.sections) {
    const content = await readWhole(path.join(directory, storedName(section, PACKAGES)));
    cursors.set(section, new IndexCursor(content, indexHeader(repositories)));
  }
  const take: TakeEntry = (section, length) => {
    const cursor = cursors.get(section);
    if (!cursor) throw new Error(`${RECORDS} names the unknown section '${section}'`);
    return cursor.take(length);
  };

  const releases = await matchRecords(lines, take, known.releases);
  for (const cursor of cursors.values()) cursor.finish();
  return { ...head, generation, releases };
}

/** Reads the current generation. Unchanged releases are reused from `known`, so callers can compare by identity. */
export async function readSnapshot(layout: Layout, known: Snapshot): Promise<Snapshot> {
  for (;;) {
    const generation = currentGeneration(layout);
    if (generation === "") return EMPTY;
    try {
      return await readGeneration(layout, generation, known);
    } catch (error) {
      // A writer may have deleted this generation while we read it. In that case, read the new one.
      if (currentGeneration(layout) !== generation) continue;
      if (!isDamage(error)) throw error;
      const hasRecords = (await salvageSnapshot(layout)).sections.size > 0;
      const advice = hasRecords
        ? "run 'brep repo reindex'"
        : `restore ${layout.generations}, or run 'brep repo import ${layout.served}', which loses the owners`;
      throw new UserError(`the index in ${layout.root} is damaged (${messageOf(error)}); ${advice}`);
    }
  }
}

function isDamage(error: unknown): boolean {
  const isSystemError = error instanceof Error && "syscall" in error;
  return !(error instanceof NewerFormat) && (!isSystemError || hasCode(error, "ENOENT"));
}

/** Reads what is left of a damaged generation: its releases without their index entries, or an empty snapshot. */
export async function salvageSnapshot(layout: Layout): Promise<Snapshot> {
  const generation = currentGeneration(layout);
  try {
    const { head, lines } = await readRecords(path.join(layout.generations, generation));
    return { ...head, generation, releases: lines.map((line) => parseRecord(line, () => Buffer.alloc(0))) };
  } catch (error) {
    if (!isDamage(error)) throw error;
    return { ...EMPTY, generation };
  }
}
