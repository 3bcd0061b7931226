import { once } from "node:events";
import { StringDecoder } from "node:string_decoder";
import type { Response } from "express";
import type { OutputStream } from "../../sandbox/options.js";
import type { BuildEvent, ExitEvent } from "../protocol.js";

/** The response to a command build: one JSON object a line. */
export class EventStream {
  /** A character may be split between two chunks of its stream. */
  private readonly decoders = { stdout: new StringDecoder("utf8"), stderr: new StringDecoder("utf8") };

  constructor(private readonly response: Response) {}

  send(event: BuildEvent): void {
    if (!this.response.headersSent) {
      this.response.writeHead(200, { "Content-Type": "application/x-ndjson", "X-Accel-Buffering": "no" });
    }
    this.response.write(`${JSON.stringify(event)}\n`);
  }

  /** Resolves when the client has room for more, or `impatience` has aborted. */
  async sendOutput(chunk: Buffer, type: OutputStream, impatience: AbortSignal): Promise<void> {
    const data = this.decoders[type].write(chunk);
    if (data) this.send({ type, data });
    if (this.response.writableNeedDrain)
      await once(this.response, "drain", { signal: impatience }).catch(() => undefined);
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
