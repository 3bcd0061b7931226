import { ArchiveError } from "./entry.js";

/** Only extended headers lie between one entry's content and the next entry, and real ones are small. */
const MAX_PENDING_BYTES = 16 * 1024 * 1024;

export const isAllZeros = (bytes: Uint8Array): boolean => Buffer.alloc(bytes.length).equals(bytes);

export const trailingData = (what: string): ArchiveError =>
  new ArchiveError("broken", `archive has data after the end of its ${what}`);

/**
 * Checks that only zeros follow a tar archive's end, which is the first block of zeros in the place of a header. `tar`
 * stops there, whereas our parser reads on, so the two would see different files.
 */
export class TarEndCheck {
  /** The bytes that were read ahead of the parser. */
  private readonly pending: Uint8Array[] = [];
  private pendingStart = 0;
  private pendingEnd = 0;
  private nextHeader = 0;
  private hasEnded = false;

  add(chunk: Uint8Array): void {
    this.pending.push(chunk);
    this.pendingEnd += chunk.length;
    this.check();
    if (this.pendingEnd - this.pendingStart > MAX_PENDING_BYTES) {
      throw new ArchiveError("too-large", "archive has too much padding or header data");
    }
  }

  /** Tells where the entry that the parser has just found ends. */
  expectHeaderAt(offset: number): void {
    this.nextHeader = offset;
    this.check();
  }

  /** Call this when the parser has found all entries. */
  finish(): void {
    if (!this.hasEnded) throw trailingData("tar entries");
  }

  private check(): void {
    for (let chunk = this.pending[0]; chunk; chunk = this.pending[0]) {
      const rest = chunk.subarray(Math.max(this.nextHeader - this.pendingStart, 0));
      if (rest.length > 0) {
        // A header starts with a name, and so never with a zero.
        if (!this.hasEnded && rest[0] !== 0) return;
        this.hasEnded = true;
        if (!isAllZeros(rest)) throw trailingData("tar entries");
      }
      this.pendingStart += chunk.length;
      this.pending.shift();
    }
  }
}
