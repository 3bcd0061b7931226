import type { Request } from "express";
import { type Connection, discardBody, hasBody } from "./body.js";

export const MANIFEST_TYPE = "text/manifest;charset=utf-8";
export const TEXT_TYPE = "text/plain; charset=utf-8";
export const JSON_TYPE = "application/json; charset=utf-8";

export function send({ request, response }: Connection, status: number, type: string, body: string | Buffer): void {
  response.writeHead(status, { "Content-Type": type, "Content-Length": Buffer.byteLength(body) });
  if (request.complete || !hasBody(request) || status === 408) {
    response.end(body);
    return;
  }
  // The client is still sending. If the connection closed now, it would get a reset before it had read the reply.
  response.write(body);
  void discardBody(request).then(() => response.end());
}

export function sendJson(connection: Connection, status: number, value: unknown): void {
  send(connection, status, JSON_TYPE, `${JSON.stringify(value)}\n`);
}

/** Returns `html` or `json` only if the `Accept` header ranks that above a manifest and plain text. */
export function preferredFormat(request: Request): "html" | "json" | "other" {
  const { accept } = request.headers;
  if (accept === undefined || accept === "*/*") return "other";
  const best = request.accepts("text/manifest", "text/plain", "text/html", "application/json");
  return best === "text/html" ? "html" : best === "application/json" ? "json" : "other";
}
