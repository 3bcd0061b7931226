import { createHash, type KeyObject } from "node:crypto";
import fs from "node:fs";
import { link } from "node:fs/promises";
import path from "node:path";
import { setImmediate as yieldToEventLoop } from "node:timers/promises";
import { allFinished, flushDescriptor, openDescriptor, writeFully } from "../../fsops/durable.js";
import { indexPieces, signatureManifest } from "../index-format.js";
import type { Snapshot } from "../snapshot.js";
import { INDEX_FILES, PACKAGES, READ_ONLY, RECORDS, REPOSITORIES, SIGNATURE, storedName } from "./layout.js";
import { headLine, recordLine } from "./records.js";

const YIELD_AFTER_BYTES = 1024 * 1024;

/** Merges buffers that are adjacent in memory, as the entries of a loaded index are, so that fewer are written. */
function joinAdjacent(pieces: readonly Buffer[]): Buffer[] {
  const runs: { memory: ArrayBufferLike; start: number; end: number }[] = [];
  for (const { buffer: memory, byteOffset: start, length } of pieces) {
    const last = runs.at(-1);
    if (last?.memory === memory && last.end === start) last.end += length;
    else runs.push({ memory, start, end: start + length });
  }
  return runs.map(({ memory, start, end }) => Buffer.from(memory, start, end - start));
}

/** Computes a SHA-256, and regularly yields to the event loop so that the write and other requests can go on. */
async function checksumOf(pieces: readonly Buffer[]): Promise<string> {
  const hash = createHash("sha256");
  let sincePause = 0;
  for (const piece of pieces) {
    for (let start = 0; start < piece.length; start += YIELD_AFTER_BYTES) {
      const slice = piece.subarray(start, start + YIELD_AFTER_BYTES);
      hash.update(slice);
      sincePause += slice.length;
      if (sincePause < YIELD_AFTER_BYTES) continue;
      await yieldToEventLoop();
      sincePause = 0;
    }
  }
  return hash.digest("hex");
}

/** Creates and flushes a file. `meanwhile` runs concurrently, to use the time spent waiting for the disk. */
async function writePieces(file: string, pieces: Buffer[], meanwhile?: () => Promise<void>): Promise<void> {
  const descriptor = await openDescriptor(file, "wx", READ_ONLY);
  const fill = async (): Promise<void> => {
    await writeFully(descriptor, pieces);
    await flushDescriptor(descriptor);
  };
  try {
    await allFinished([fill(), meanwhile?.() ?? Promise.resolve()]);
  } finally {
    fs.closeSync(descriptor);
  }
}

interface GenerationPlan {
  readonly snapshot: Snapshot;
  readonly key: KeyObject | undefined;
  /** The sections to write. Other sections' files are hard links into `previous`, so they keep their ETags. */
  readonly changed: ReadonlySet<string>;
  readonly previous: string;
}

async function writeSection(directory: string, plan: GenerationPlan, section: string, repositories: string) {
  const { snapshot, key, changed, previous } = plan;
  const file = (name: string, within = directory): string => path.join(within, storedName(section, name));
  // Earlier releases of brep wrote no signature file for an unsigned section, so such a section is written in full.
  if (!changed.has(section) && fs.existsSync(file(SIGNATURE, previous))) {
    return allFinished(INDEX_FILES.map((name) => link(file(name, previous), file(name))));
  }

  const pieces = joinAdjacent(indexPieces(snapshot.releases, section, repositories));
  const sign = async (): Promise<void> => {
    await writePieces(file(SIGNATURE), [Buffer.from(signatureManifest(await checksumOf(pieces), key))]);
  };
  return allFinished([
    writePieces(file(REPOSITORIES), [Buffer.from(repositories)]),
    writePieces(file(PACKAGES), pieces, sign),
  ]);
}

/** Writes a generation's index and records into the empty `directory`, and flushes its files. No archive is read. */
export async function writeGeneration(directory: string, plan: GenerationPlan): Promise<void> {
  const { snapshot } = plan;
  const records = joinAdjacent([headLine(snapshot), ...snapshot.releases.map(recordLine)]);
  await allFinished([
    ...[...snapshot.sections].map(([section, repositories]) => writeSection(directory, plan, section, repositories)),
    writePieces(path.join(directory, RECORDS), records),
  ]);
}
