import { type Result, resultManifest, serializeResult } from "../intake/result.js";
import { sendResultPage } from "../pages/result-page.js";
import type { Exchange } from "../platform/http/exchange.js";
import { MANIFEST_TYPE, preferredFormat, send, sendJson } from "../platform/http/reply.js";
import type { RequestParts } from "./parts.js";

/** Answers with a result: as a manifest, unless the client prefers a page or JSON. */
export async function sendResult(parts: RequestParts, exchange: Exchange, result: Result): Promise<void> {
  exchange.response.setHeader("Vary", "Accept").setHeader("Cache-Control", "no-store");
  switch (preferredFormat(exchange.request)) {
    case "html":
      return sendResultPage(parts.pages, exchange, result);
    case "json":
      return sendJson(exchange, result.status, {
        ...Object.fromEntries(resultManifest(result)),
        status: result.status,
      });
    default:
      return send(exchange, result.status, MANIFEST_TYPE, serializeResult(result));
  }
}
