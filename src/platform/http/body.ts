import type { IncomingMessage, ServerResponse } from "node:http";
import { PassThrough, type Readable, Writable } from "node:stream";
import { Refusal } from "../errors/refusal.js";

/** How long the rest of a refused body is read and dropped, so that a client still sending gets to read the reply. */
const DISCARD_MILLISECONDS = 30_000;
/** How long to wait for a refused body from a client that asked for `100 Continue`. Some send it without waiting. */
const UNASKED_BODY_MILLISECONDS = 500;

export interface Connection {
  readonly request: IncomingMessage;
  readonly response: ServerResponse;
}

export interface SizeLimit {
  readonly maxSize: number;
  /** The message of the 413 reply to a body that is larger than `maxSize`. */
  readonly tooLarge: string;
}

/** Requests whose client holds its body back until it reads `100 Continue`. */
const awaitingContinue = new WeakSet<IncomingMessage>();

/** Delays `100 Continue` until `pipeBody` reads the body, so that a client that is refused earlier never sends it. */
export function deferContinue(request: IncomingMessage): void {
  awaitingContinue.add(request);
}

export function hasBody({ headers }: IncomingMessage): boolean {
  return headers["transfer-encoding"] !== undefined || Number(headers["content-length"] ?? 0) > 0;
}

/** The request's `Content-Type` in lower case, without its parameters. */
export function mediaTypeOf({ headers }: IncomingMessage): string | undefined {
  return headers["content-type"]?.split(";")[0]?.trim().toLowerCase();
}

export function refuseDeclaredSize({ headers }: IncomingMessage, { maxSize, tooLarge }: SizeLimit): void {
  if (Number(headers["content-length"] ?? 0) > maxSize) throw new Refusal(413, tooLarge);
}

/**
 * Writes the body to `sink`, and resolves when that has finished. Unlike `pipeline`, a failure leaves the connection
 * open for the reply.
 */
export async function pipeBody({ request, response }: Connection, sink: Writable, limit: SizeLimit): Promise<void> {
  refuseDeclaredSize(request, limit);
  if (awaitingContinue.delete(request)) response.writeContinue();

  await new Promise<void>((resolve, reject) => {
    let size = 0;
    const take = (chunk: Buffer): void => {
      size += chunk.length;
      if (size > limit.maxSize) fail(new Refusal(413, limit.tooLarge));
      else if (!sink.write(chunk)) request.pause();
    };
    const end = (): void => void sink.end();
    const resume = (): void => void request.resume();
    const stalled = (): void => fail(new Refusal(408, "request body stalled"));
    const closed = (): void => {
      if (!request.readableEnded) fail(new Refusal(400, "connection closed before the end of the request body"));
    };
    function fail(error: Error): void {
      request.off("data", take).off("end", end).off("timeout", stalled).off("close", closed);
      reject(error);
      sink.destroy(error);
    }
    sink.on("drain", resume).on("error", fail).on("finish", resolve);
    request.on("data", take).on("end", end).on("timeout", stalled).on("close", closed);
    if (request.destroyed) closed();
  });
}

/** Returns the body as a stream, which fails as `pipeBody` does. Destroying it leaves the connection open. */
export function openBody(connection: Connection, limit: SizeLimit): Readable {
  const body = new PassThrough().on("error", () => undefined);
  pipeBody(connection, body, limit).catch((error: Error) => body.destroy(error));
  return body;
}

/** Reads the whole body into memory. */
export async function readBody(connection: Connection, limit: SizeLimit): Promise<Buffer> {
  const chunks: Buffer[] = [];
  const collector = new Writable({
    write(chunk: Buffer, _encoding, done) {
      chunks.push(chunk);
      done();
    },
  });
  await pipeBody(connection, collector, limit);
  return Buffer.concat(chunks);
}

/** Drops what is left of the body. Resolves when no more of it will come. */
export function discardBody(request: IncomingMessage): Promise<void> {
  if (request.complete || request.destroyed) {
    request.resume();
    return Promise.resolve();
  }
  return new Promise((resolve) => {
    const { socket } = request;
    const timer = setTimeout(() => socket.destroy(), DISCARD_MILLISECONDS).unref();
    const done = (): void => {
      clearTimeout(timer);
      clearTimeout(silence);
      socket.off("close", done);
      resolve();
    };
    const silence = awaitingContinue.has(request) ? setTimeout(done, UNASKED_BODY_MILLISECONDS) : undefined;
    socket.once("close", done);
    request.once("data", () => clearTimeout(silence));
    request.once("end", done).resume();
  });
}
