import { once } from "node:events";
import http, { type IncomingHttpHeaders, type IncomingMessage, type ServerResponse } from "node:http";
import https from "node:https";
import { pipeline } from "node:stream/promises";

const HOP_BY_HOP = /^(connection|keep-alive|proxy-.*|te|trailer|upgrade|expect|host)$/;

export function endToEnd(headers: IncomingHttpHeaders): IncomingHttpHeaders {
  return Object.fromEntries(Object.entries(headers).filter(([name]) => !HOP_BY_HOP.test(name)));
}

/** Passes a request on to `url` and its response back, both as streams. */
export async function forward(
  request: IncomingMessage,
  response: ServerResponse,
  url: URL,
  options: https.RequestOptions,
  rewrite: (headers: IncomingHttpHeaders) => IncomingHttpHeaders = (headers) => headers,
): Promise<void> {
  const onward = (url.protocol === "https:" ? https : http).request(url, {
    method: request.method,
    agent: false,
    ...options,
  });
  onward.on("error", () => undefined);
  response.once("close", () => onward.destroy());
  if (request.socket.destroyed) onward.destroy();
  request.pipe(onward);
  const [reply]: IncomingMessage[] = await once(onward, "response");
  if (!reply) return;
  response.writeHead(reply.statusCode ?? 502, rewrite(endToEnd(reply.headers)));
  await pipeline(reply, response);
}
