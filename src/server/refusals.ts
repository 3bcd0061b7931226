import type { RequestParts } from "../handlers/parts.js";
import { sendResult } from "../handlers/respond.js";
import { sendErrorPage } from "../pages/result-page.js";
import type { Refusal } from "../platform/errors/refusal.js";
import type { Exchange } from "../platform/http/exchange.js";
import { preferredFormat, send, sendJson, TEXT_TYPE } from "../platform/http/reply.js";

/** Sends a refusal in the form that the client can read: a result manifest, JSON, plain text or a web page. */
export async function sendRefusal(
  parts: RequestParts,
  exchange: Exchange,
  { status, message, details }: Refusal,
): Promise<void> {
  const { request, response, refusalFormat, log } = exchange;
  if (refusalFormat === "manifest") {
    log.info(`refused: ${message}`);
    return sendResult(parts, exchange, { status, message, reference: details.reference });
  }

  const format = refusalFormat === "json" ? "json" : preferredFormat(request);
  response.setHeader("Vary", "Accept");
  if (format === "json") return sendJson(exchange, status, { status, message });
  if (format === "other") return send(exchange, status, TEXT_TYPE, `${message}\n`);
  return sendErrorPage(parts.pages, exchange, status, message);
}
