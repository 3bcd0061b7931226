import { Socket } from "node:net";
import type { OutputStream, RunControls } from "./options.js";
import type { Pipe } from "./pipes.js";

const HEAD_BYTES = 2048;

/** Passes a command's output to its reader, a chunk at a time and no faster than the reader takes it. */
export class OutputRelay {
  /** The first output, which is bubblewrap's own complaint when the command never started. */
  head = "";
  /** Settles when every pipe is closed and the reader has taken all. Rejects if the reader failed. */
  readonly finished: Promise<unknown>;
  private readonly sockets: Socket[];
  private remaining: number;
  private delivering: Promise<unknown> = Promise.resolve();
  private waiting = 0;
  private isDiscarding = false;
  private release: () => void = () => undefined;

  constructor(
    pipes: readonly Pipe[],
    limit: number | undefined,
    private readonly onOutput: RunControls["onOutput"],
    private readonly stop: (reason: "output" | "abort") => void,
  ) {
    this.remaining = limit || Number.POSITIVE_INFINITY;
    this.sockets = pipes.map(({ reader }) => new Socket({ fd: reader, readable: true, writable: false }));
    const closed = this.sockets.map((socket, index) => {
      socket.on("data", (chunk: Buffer) => this.take(chunk, index === 0 ? "stdout" : "stderr"));
      return new Promise((resolve) => socket.on("close", resolve).on("error", resolve));
    });
    const released = new Promise<void>((resolve) => {
      this.release = resolve;
    });
    this.finished = Promise.all(closed).then(() => Promise.race([this.delivering, released]));
    this.finished.catch(() => undefined);
  }

  /** Stops waiting for a reader that is behind, and drops what it has not taken. */
  discardIfHeldBack(): void {
    if (this.waiting === 0) return;
    this.discard();
    this.release();
  }

  /** Stops waiting for writers, unless what they wrote is still on its way to the reader. */
  closeIfIdle(): void {
    if (this.waiting === 0 || this.isDiscarding) for (const socket of this.sockets) socket.destroy();
  }

  private discard(): void {
    this.isDiscarding = true;
    for (const socket of this.sockets) socket.resume();
  }

  private take(chunk: Buffer, stream: OutputStream): void {
    if (this.head.length < HEAD_BYTES) this.head += chunk.toString("utf8", 0, HEAD_BYTES);
    const allowed = chunk.subarray(0, Math.min(chunk.length, this.remaining));
    this.remaining -= allowed.length;
    if (allowed.length > 0 && this.onOutput && !this.isDiscarding) this.deliver(allowed, stream);
    if (allowed.length < chunk.length) this.stop("output");
  }

  private deliver(chunk: Buffer, stream: OutputStream): void {
    this.waiting++;
    for (const socket of this.sockets) socket.pause();
    this.delivering = this.delivering.then(async () => {
      if (!this.isDiscarding) await this.onOutput?.(chunk, stream);
      if (--this.waiting === 0) for (const socket of this.sockets) socket.resume();
    });
    this.delivering.catch(() => {
      this.waiting = 0;
      this.discard();
      this.stop("abort");
    });
  }
}
