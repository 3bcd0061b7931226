import { Refusal } from "../../platform/errors/refusal.js";

const busy = (why: string): Refusal => new Refusal(503, `${why}; try again later`, { retryAfter: 10 });

/** One upload's share of the limits. Disposal gives it back, and may be repeated. */
export interface UploadSlot extends Disposable {
  /** Throws a 503 `Refusal` if there is no room for this many more bytes. It reserves nothing. */
  checkRoom(bytes: number): void;
  /** Counts bytes that have arrived, or throws a 503 `Refusal` if there is no room for them. */
  count(bytes: number): void;
}

/**
 * Limits the number and total size of the uploads in progress. Only bytes that have arrived count, so a client cannot
 * take the room of others by announcing a size.
 */
export class UploadLimiter {
  private readonly slots = new Set<UploadSlot>();
  private totalBytes = 0;

  constructor(
    private readonly maxUploads: number,
    private readonly maxBytes: number,
  ) {}

  /** Throws a 503 `Refusal` if too many uploads are in progress. */
  admit(): UploadSlot {
    if (this.slots.size >= this.maxUploads) {
      throw busy(`too many uploads are in progress: max_concurrent_uploads is ${this.maxUploads}`);
    }
    let ownBytes = 0;
    const slot: UploadSlot = {
      checkRoom: (bytes) => {
        if (this.totalBytes + bytes <= this.maxBytes) return;
        throw busy(`the uploads in progress would exceed max_total_upload_bytes (${this.maxBytes} bytes)`);
      },
      count: (bytes) => {
        if (!this.slots.has(slot)) return;
        slot.checkRoom(bytes);
        ownBytes += bytes;
        this.totalBytes += bytes;
      },
      [Symbol.dispose]: () => {
        if (this.slots.delete(slot)) this.totalBytes -= ownBytes;
      },
    };
    this.slots.add(slot);
    return slot;
  }
}
