import { once } from "node:events";
import http from "node:http";
import { Readable } from "node:stream";
import { hasCode } from "../../fsops/system-error.js";
import type { HttpResponse, RequestOptions } from "../../platform/net/request.js";

export type ClientRequest = Pick<RequestOptions, "method" | "headers" | "signal"> & {
  readonly body?: AsyncIterable<Buffer>;
};
export type ServerReply = Pick<HttpResponse, "status" | "via" | "body">;

/** The connection was lost while a reply's body was being read. */
export class ConnectionBroke extends Error {}

async function* watched(body: AsyncIterable<Buffer>, isBreak: (error: unknown) => boolean): AsyncGenerator<Buffer> {
  try {
    yield* body;
  } catch (error) {
    throw isBreak(error) ? new ConnectionBroke("the connection closed early") : error;
  }
}

/**
 * Sends a request to a Unix socket. That needs no proxy or TLS, so it does without our usual HTTP client, which takes
 * longer to load than a small project takes to send.
 */
export async function overSocket(
  socketPath: string,
  path: string,
  { body, ...options }: ClientRequest,
): Promise<ServerReply> {
  const headers = { "user-agent": "brep-ts", ...options.headers };
  const request = http.request({ ...options, headers, socketPath, path, agent: false });
  const source = Readable.from(body ?? [], { objectMode: false });
  source.on("error", (error) => request.destroy(error)).pipe(request);
  // An error after the reply has begun also fails the reading of its body.
  request.on("error", () => undefined);
  const [reply] = (await once(request, "response")) as [http.IncomingMessage];
  // A server that refuses an upload answers before its end.
  reply.once("close", () => request.destroy());
  return { status: reply.statusCode ?? 0, via: "", body: watched(reply, (error) => hasCode(error, "ECONNRESET")) };
}

export async function overNetwork(url: URL, options: ClientRequest, ca: Buffer | undefined): Promise<ServerReply> {
  const { ConnectionClosed, request } = await import("../../platform/net/request.js");
  const { status, via, body } = await request(url, { ...options, ca });
  return {
    status,
    via,
    body: watched(body, (error) => error instanceof ConnectionClosed || hasCode(error, "ETIMEDOUT")),
  };
}
