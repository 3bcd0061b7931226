import { createHash, type Hash } from "node:crypto";
import { setImmediate as yieldToEventLoop } from "node:timers/promises";
import { yieldIfDue } from "../../platform/process/yielding.js";
import type { Release } from "../release.js";
import { recordLine } from "./records.js";

/** A block holds up to twice this many releases, so that adding one seldom splits it. */
const BLOCK_RELEASES = 256;
const YIELD_AFTER_BYTES = 1024 * 1024;

/** Consecutive releases, with what they add to each file of a generation. */
export interface Block {
  readonly releases: readonly Release[];
  readonly records: readonly Buffer[];
  /** The index entries of each section. */
  readonly entries: ReadonlyMap<string, readonly Buffer[]>;
}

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

function blockOf(releases: readonly Release[]): Block {
  const entriesIn = (section: string): Buffer[] =>
    joinAdjacent(releases.filter((release) => release.section === section).map(({ entry }) => entry));
  const sections = [...new Set(releases.map(({ section }) => section))];
  const entries = new Map(sections.map((section) => [section, entriesIn(section)]));
  return { releases, records: joinAdjacent(releases.map(recordLine)), entries };
}

/** Remembers the work of one commit for the next, which changes few releases and can so skip most of it. */
export class BlockCache {
  private byFirstRelease = new Map<Release | undefined, Block>();
  /** For each section, its header and the state of its checksum after each block. */
  private readonly hashed = new Map<string, { header: Buffer; states: { block: Block; hash: Hash }[] }>();

  /** Divides releases into blocks, and reuses each block of the last call whose releases are all still there. */
  async divide(releases: readonly Release[]): Promise<Block[]> {
    const knownAt = (start: number): Block | undefined => {
      const block = this.byFirstRelease.get(releases[start]);
      return block?.releases.every((release, index) => release === releases[start + index]) ? block : undefined;
    };
    const blocks: Block[] = [];
    for (let start = 0; start < releases.length; ) {
      let block = knownAt(start);
      if (!block) {
        let length = 1;
        while (length <= 2 * BLOCK_RELEASES && start + length < releases.length && !knownAt(start + length)) length++;
        block = blockOf(releases.slice(start, start + (length > 2 * BLOCK_RELEASES ? BLOCK_RELEASES : length)));
        await yieldIfDue();
      }
      blocks.push(block);
      start += block.releases.length;
    }
    this.byFirstRelease = new Map(blocks.map((block) => [block.releases[0], block]));
    return blocks;
  }

  /** Computes the SHA-256 of a section's index from its first changed block on, and lets other work run meanwhile. */
  async checksum(section: string, header: Buffer, blocks: readonly Block[]): Promise<string> {
    const last = this.hashed.get(section);
    const known = last?.header.equals(header) ? last.states : [];
    const changed = known.findIndex(({ block }, index) => block !== blocks[index]);
    const states = known.slice(0, changed < 0 ? known.length : changed);
    const hash = states.at(-1)?.hash.copy() ?? createHash("sha256").update(header);
    let sincePause = 0;
    for (const block of blocks.slice(states.length)) {
      for (const piece of block.entries.get(section) ?? []) {
        for (let start = 0; start < piece.length; start += YIELD_AFTER_BYTES) {
          const slice = piece.subarray(start, start + YIELD_AFTER_BYTES);
          hash.update(slice);
          sincePause += slice.length;
          if (sincePause < YIELD_AFTER_BYTES) continue;
          await yieldToEventLoop();
          sincePause = 0;
        }
      }
      states.push({ block, hash: hash.copy() });
    }
    this.hashed.set(section, { header, states });
    return hash.digest("hex");
  }
}
