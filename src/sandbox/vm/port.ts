import { Readable } from "node:stream";

/** Begins the mark that ends a command's output. It occurs in no UTF-8 text, and nowhere else in the mark. */
const MARK_START = 0xff;

/** More than a pipe holds, so that a slow reader delays a command's end no more than it does without a guest. */
const READ_AHEAD_BYTES = 256 * 1024;

/** The host's end of a port on which a guest sends the output of one command after another. */
export class OutputPort {
  private readonly chunks: AsyncIterator<Buffer>;

  constructor(socket: Readable) {
    this.chunks = socket[Symbol.asyncIterator]();
  }

  /**
   * Streams one command's output: all that comes before `word` is sent as a mark, or before the guest ends. `arrived`
   * resolves when the stream has all of it, even if no one has read that yet.
   */
  until(word: string): { stream: Readable; arrived: Promise<void> } {
    let onArrival = (): void => undefined;
    const arrived = new Promise<void>((resolve) => {
      onArrival = resolve;
    });
    const chunks = this.chunksBefore(word);
    const all = async function* (): AsyncGenerator<Buffer> {
      yield* chunks;
      onArrival();
    };
    return { stream: Readable.from(all(), { objectMode: false, highWaterMark: READ_AHEAD_BYTES }), arrived };
  }

  private async *chunksBefore(word: string): AsyncGenerator<Buffer> {
    const mark = Buffer.concat([Buffer.of(MARK_START), Buffer.from(word)]);
    let held: Buffer = Buffer.alloc(0);
    for (let chunk = await this.read(); chunk; chunk = await this.read()) {
      const data = held.length > 0 ? Buffer.concat([held, chunk]) : chunk;
      const end = data.indexOf(mark);
      if (end >= 0) return yield data.subarray(0, end);
      const last = data.lastIndexOf(MARK_START);
      const mayBeMark = last >= 0 && data.subarray(last).equals(mark.subarray(0, data.length - last));
      held = data.subarray(mayBeMark ? last : data.length);
      yield data.subarray(0, data.length - held.length);
    }
    yield held;
  }

  private async read(): Promise<Buffer | undefined> {
    // The socket of a QEMU that was killed may fail in place of ending.
    return (await this.chunks.next().catch(() => undefined))?.value;
  }
}
