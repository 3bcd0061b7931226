import { setTimeout as sleep } from "node:timers/promises";
import {
  type LogPiece,
  type LogRequest,
  MAX_PIECE_SIZE,
  MAX_PIECES_A_REQUEST,
  MAX_STEP_LENGTH,
  serializeLogRequest,
} from "../../build2/protocol/live-log.js";
import { toGraphic } from "../../manifest/text.js";
import { messageOf } from "../../platform/errors/message.js";
import type { Log } from "../../platform/log/log.js";
import type { BuildObserver } from "../build/operations.js";
import { RequestFailure } from "./client.js";

const PAUSE_MILLISECONDS = 1000;
const LONGEST_PAUSE_MILLISECONDS = 15_000;
const MAX_WAITING_PIECES = 64;

/** The piece that new lines are added to. It has not been sent yet. */
type OpenPiece = Omit<LogPiece, "text"> & { text: string; size: number };

/**
 * Sends a running build's output to its controller, until it is disposed of. The build never waits for it: if the
 * controller does not keep up, the oldest output is dropped. The result has the logs in any case.
 */
export class LiveLog implements BuildObserver, Disposable {
  private readonly stopped = new AbortController();
  private readonly lineCounts = new Map<string, number>();
  private waiting: LogPiece[] = [];
  private open: OpenPiece | undefined;
  private position = 0;
  private operation = "";
  private step = "";

  constructor(
    private readonly sender: Omit<LogRequest, "pieces">,
    private readonly send: (body: string, signal: AbortSignal) => Promise<void>,
    log: Log,
  ) {
    this.keepSending().catch((error) => {
      if (!this.stopped.signal.aborted) log.warning(`the live log has stopped: ${messageOf(error)}`);
    });
  }

  onOperation(name: string): void {
    this.operation = name;
    this.onStep("");
  }

  onStep(name: string): void {
    this.step = toGraphic(name.replace(/\s+/g, " ").slice(0, MAX_STEP_LENGTH));
    this.openPiece();
  }

  onLine(line: string): void {
    // A line is never cut, because the controller would not recognize credentials that are cut in two.
    const length = Buffer.byteLength(line);
    const text = length < MAX_PIECE_SIZE ? `${line}\n` : `[a line of ${length} bytes left out]\n`;
    const size = Buffer.byteLength(text);
    const piece = this.open && this.open.size + size <= MAX_PIECE_SIZE ? this.open : this.openPiece();
    piece.text += text;
    piece.size += size;
    this.lineCounts.set(this.operation, this.linesSoFar + 1);
  }

  [Symbol.dispose](): void {
    this.stopped.abort();
  }

  private get linesSoFar(): number {
    return this.lineCounts.get(this.operation) ?? 0;
  }

  private openPiece(): OpenPiece {
    const { operation, step } = this;
    this.open = { position: ++this.position, operation, step, line: this.linesSoFar + 1, text: "", size: 0 };
    if (this.waiting.push(this.open) > MAX_WAITING_PIECES) this.waiting.shift();
    return this.open;
  }

  private async keepSending(): Promise<never> {
    const { signal } = this.stopped;
    for (let pause = PAUSE_MILLISECONDS; ; ) {
      await sleep(pause, undefined, { signal });
      const pieces = this.waiting.slice(0, MAX_PIECES_A_REQUEST);
      const last = pieces.at(-1);
      if (!last) continue;
      if (last === this.open) this.open = undefined;
      try {
        await this.send(serializeLogRequest({ ...this.sender, pieces }), signal);
        this.waiting = this.waiting.filter(({ position }) => position > last.position);
        pause = PAUSE_MILLISECONDS;
      } catch (error) {
        if (!(error instanceof RequestFailure && error.isTransient)) throw error;
        pause = Math.min(2 * pause, LONGEST_PAUSE_MILLISECONDS);
      }
    }
  }
}
