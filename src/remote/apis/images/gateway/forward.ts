import type { IncomingHttpHeaders, IncomingMessage, ServerResponse } from "node:http";
import { PassThrough } from "node:stream";
import { pipeline } from "node:stream/promises";
import { hasBody } from "../../../../platform/http/body.js";
import { request } from "../../../../platform/net/request.js";
import type { Route } from "../../../../platform/net/route.js";

const HOP_BY_HOP = /^(connection|keep-alive|proxy-.*|te|trailer|transfer-encoding|upgrade|expect|host)$/;

function endToEnd(headers: IncomingHttpHeaders): IncomingHttpHeaders {
  return Object.fromEntries(Object.entries(headers).filter(([name]) => !HOP_BY_HOP.test(name)));
}

/** Passes a request on to `target` with these headers, and its response back, both as streams. */
export async function forward(
  incoming: IncomingMessage,
  response: ServerResponse,
  target: URL | Route,
  headers: IncomingHttpHeaders,
  rewrite: (headers: IncomingHttpHeaders) => IncomingHttpHeaders = (unchanged) => unchanged,
): Promise<void> {
  const gone = new AbortController();
  response.once("close", () => gone.abort());
  if (incoming.socket.destroyed) gone.abort();
  using reply = await request(target, {
    method: incoming.method,
    headers: endToEnd(headers),
    // A failed request destroys its body, and `incoming` has to survive that for the build to be told.
    body: hasBody(incoming) ? incoming.pipe(new PassThrough()) : undefined,
    signal: gone.signal,
  });
  // A proxy's error page may quote the request, with the proxy's credentials in it.
  if (reply.via && reply.status >= 400) {
    response.writeHead(reply.status, { "www-authenticate": reply.headers["www-authenticate"] ?? [] });
    response.end(`status ${reply.status}${reply.via}\n`);
    return;
  }
  response.writeHead(reply.status, rewrite(endToEnd(reply.headers)));
  await pipeline(reply.body, response);
}
