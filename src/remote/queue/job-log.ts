import { EventEmitter, once } from "node:events";
import fs from "node:fs";
import { open } from "node:fs/promises";
import path from "node:path";
import { unlessMissing } from "../../fsops/system-error.js";

const CHUNK_BYTES = 64 * 1024;

export const logFile = (directory: string): string => path.join(directory, "log");

/** Writes a job's output to a file. Clients read that file, so a slow client costs no memory and delays no job. */
export class JobLog {
  private readonly changes = new EventEmitter().setMaxListeners(0);
  private readonly descriptor: number;
  private full = false;
  private midLine = false;
  size: number;
  closed = false;

  constructor(
    directory: string,
    private readonly maxBytes: number,
  ) {
    this.descriptor = fs.openSync(logFile(directory), "a", 0o600);
    this.size = fs.fstatSync(this.descriptor).size;
  }

  /** Adds output. What is past the limit is dropped. */
  write(data: string | Uint8Array): void {
    if (this.full) return;
    const bytes = typeof data === "string" ? Buffer.from(data) : data;
    const room = Math.max(0, this.maxBytes - this.size);
    this.append(bytes.subarray(0, room));
    if (bytes.length <= room) return;
    this.full = true;
    this.writeNotice(`the log is cut here, at its limit of ${this.maxBytes} bytes`);
  }

  /** Adds a message from the server, even if the log has reached its size limit. */
  writeNotice(text: string): void {
    this.append(Buffer.from(`${this.midLine ? "\n" : ""}brep: ${text}\n`));
  }

  close(): void {
    if (this.closed) return;
    this.closed = true;
    fs.closeSync(this.descriptor);
    this.changes.emit("change");
  }

  /** Resolves when the log has grown or closed. */
  async changed(signal: AbortSignal): Promise<void> {
    await once(this.changes, "change", { signal });
  }

  private append(bytes: Uint8Array): void {
    if (this.closed || bytes.length === 0) return;
    try {
      fs.writeFileSync(this.descriptor, bytes);
      this.size += bytes.length;
      this.midLine = bytes.at(-1) !== 0x0a;
    } catch {
      // This runs in stream listeners, where an exception would end the server. On a full disk, the log just stops.
      this.full = true;
    }
    this.changes.emit("change");
  }
}

/** Yields a job's log from `offset`, and while `live` is open waits for more. */
export async function* followLog(
  directory: string,
  live: JobLog | undefined,
  offset: number,
  signal: AbortSignal,
): AsyncGenerator<Buffer> {
  const file = await unlessMissing(open(logFile(directory)));
  if (!file) return;
  try {
    for (let position = offset; !signal.aborted; ) {
      const wasComplete = !live || live.closed;
      const { buffer, bytesRead } = await file.read(Buffer.allocUnsafe(CHUNK_BYTES), 0, CHUNK_BYTES, position);
      position += bytesRead;
      if (bytesRead > 0) yield buffer.subarray(0, bytesRead);
      else if (wasComplete) return;
      else if (!live.closed && live.size <= position) await live.changed(signal);
    }
  } finally {
    await file.close();
  }
}
