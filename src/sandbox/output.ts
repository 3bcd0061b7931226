import type { Readable } from "node:stream";
import type { OutputStream, RunControls } from "./options.js";

const HEAD_BYTES = 2048;

/** Passes a command's output to the `onOutput` callback, and pauses the pipes while that callback is busy. */
export class OutputRelay {
  /** The start of the output. If the command never started, this is bubblewrap's error message. */
  head = "";
  /** Resolves when the pipes are closed and `onOutput` has received everything. Rejects if `onOutput` fails. */
  readonly finished: Promise<unknown>;
  private remaining: number;
  private delivering: Promise<unknown> = Promise.resolve();
  private waiting = 0;
  private isDiscarding = false;
  private release: () => void = () => undefined;

  constructor(
    private readonly pipes: readonly Readable[],
    limit: number | undefined,
    private readonly onOutput: RunControls["onOutput"],
    private readonly stop: (reason: "output" | "abort") => void,
  ) {
    this.remaining = limit || Number.POSITIVE_INFINITY;
    const closed = this.pipes.map((pipe, index) => {
      pipe.on("data", (chunk: Buffer) => this.take(chunk, index === 0 ? "stdout" : "stderr"));
      return new Promise((resolve) => pipe.on("close", resolve).on("error", resolve));
    });
    const released = new Promise<void>((resolve) => {
      this.release = resolve;
    });
    this.finished = Promise.all(closed).then(() => Promise.race([this.delivering, released]));
    this.finished.catch(() => undefined);
  }

  /** If `onOutput` is busy, stops waiting for it and drops the rest of the output. */
  discardIfHeldBack(): void {
    if (this.waiting === 0) return;
    this.discard();
    this.release();
  }

  /** Closes the pipes, which a background process may be holding open, unless output is still being delivered. */
  closeIfIdle(): void {
    if (this.waiting === 0 || this.isDiscarding) for (const pipe of this.pipes) pipe.destroy();
  }

  private discard(): void {
    this.isDiscarding = true;
    for (const pipe of this.pipes) pipe.resume();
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
    for (const pipe of this.pipes) pipe.pause();
    this.delivering = this.delivering.then(async () => {
      if (!this.isDiscarding) await this.onOutput?.(chunk, stream);
      if (--this.waiting === 0) for (const pipe of this.pipes) pipe.resume();
    });
    this.delivering.catch(() => {
      this.waiting = 0;
      this.discard();
      this.stop("abort");
    });
  }
}
