import type { KeyObject } from "node:crypto";
import fs from "node:fs";
import { link } from "node:fs/promises";
import path from "node:path";
import { allFinished, flushDescriptor, openDescriptor, writeFully } from "../../fsops/durable.js";
import { indexHeader, signatureManifest } from "../index-format.js";
import type { Snapshot } from "../snapshot.js";
import type { Block, BlockCache } from "./blocks.js";
import { INDEX_FILES, PACKAGES, READ_ONLY, RECORDS, REPOSITORIES, SIGNATURE, storedName } from "./layout.js";
import { headLine } from "./records.js";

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
  readonly cache: BlockCache;
}

async function writeSection(
  directory: string,
  plan: GenerationPlan,
  blocks: readonly Block[],
  [section, repositories]: [string, string],
) {
  const { key, changed, previous, cache } = plan;
  const file = (name: string, within = directory): string => path.join(within, storedName(section, name));
  // Earlier releases of brep wrote no signature file for an unsigned section, so such a section is written in full.
  if (!changed.has(section) && fs.existsSync(file(SIGNATURE, previous))) {
    return allFinished(INDEX_FILES.map((name) => link(file(name, previous), file(name))));
  }

  const header = indexHeader(repositories);
  const pieces = [header, ...blocks.flatMap(({ entries }) => entries.get(section) ?? [])];
  const sign = async (): Promise<void> => {
    await writePieces(file(SIGNATURE), [
      Buffer.from(signatureManifest(await cache.checksum(section, header, blocks), key)),
    ]);
  };
  return allFinished([
    writePieces(file(REPOSITORIES), [Buffer.from(repositories)]),
    writePieces(file(PACKAGES), pieces, sign),
  ]);
}

/** Writes a generation's index and records into the empty `directory`, and flushes its files. No archive is read. */
export async function writeGeneration(directory: string, plan: GenerationPlan): Promise<void> {
  const { snapshot } = plan;
  const blocks = await plan.cache.divide(snapshot.releases);
  await allFinished([
    ...[...snapshot.sections].map((section) => writeSection(directory, plan, blocks, section)),
    writePieces(path.join(directory, RECORDS), [headLine(snapshot), ...blocks.flatMap(({ records }) => records)]),
  ]);
}
