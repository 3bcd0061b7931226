import { once } from "node:events";
import { StringDecoder } from "node:string_decoder";
import type { Response } from "express";
import type { OutputStream } from "../../../sandbox/options.js";
import type { BuildEvent, ExitEvent } from "../../protocol.js";

/** The response to a command build: one JSON object on each line. */
export class EventStream {
  /** Each output has its own decoder, because a UTF-8 character may be split between two of its chunks. */
  private readonly decoders = { stdout: new StringDecoder("utf8"), stderr: new StringDecoder("utf8") };

  constructor(private readonly response: Response) {}

  send(event: BuildEvent): void {
    if (!this.response.headersSent) {
      this.response.writeHead(200, { "Content-Type": "application/x-ndjson", "X-Accel-Buffering": "no" });
    }
    this.response.write(`${JSON.stringify(event)}\n`);
  }

  /** Resolves when the client can take more output, or when `stopWaiting` aborts. */
  async sendOutput(chunk: Buffer, type: OutputStream, stopWaiting: AbortSignal): Promise<void> {
    const data = this.decoders[type].write(chunk);
    if (data) this.send({ type, data });
    if (this.response.writableNeedDrain)
      await once(this.response, "drain", { signal: stopWaiting }).catch(() => undefined);
  }

  end(exit: ExitEvent, error?: { code: string; message: string }): void {
    for (const type of ["stdout", "stderr"] as const) {
      const data = this.decoders[type].end();
      if (data) this.send({ type, data });
    }
    if (error) this.send({ type: "error", ...error });
    this.send(exit);
    this.response.end();
  }
}
