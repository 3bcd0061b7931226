import { STATUS_CODES } from "node:http";
import type { ErrorRequestHandler } from "express";
import { isOutOfSpace, messageOf } from "../errors/inspect.js";
import { Refusal } from "../errors/refusal.js";
import { sendResult } from "../handlers/respond.js";
import { discardBody } from "../http/body.js";
import { type Exchange, exchangeOf } from "../http/exchange.js";
import { preferredFormat, send, sendJson, TEXT_TYPE } from "../http/reply.js";
import type { Site } from "../site/site.js";

/** Only a `Refusal`'s message is for the client; any other goes to the log. */
function refusalFor(error: unknown, { log }: Exchange): Refusal {
  if (error instanceof Refusal) return error;
  // Express marks the client's mistakes, such as a broken escape in a path or an impossible range.
  const status = error instanceof Error && "status" in error ? Number(error.status) : 500;
  if (status >= 400 && status < 500) return new Refusal(status, STATUS_CODES[status]?.toLowerCase() ?? "bad request");
  const isExpected = isOutOfSpace(error);
  log.error(error instanceof Error && !isExpected ? (error.stack ?? error.message) : messageOf(error));
  return isExpected
    ? new Refusal(507, "insufficient storage on the server")
    : new Refusal(500, "internal server error");
}

async function sendRefusal(site: Site, exchange: Exchange, { status, message, details }: Refusal): Promise<void> {
  const { request, response, refusalFormat } = exchange;
  if (details.retryAfter !== undefined) response.setHeader("Retry-After", details.retryAfter);
  if (status === 408) response.setHeader("Connection", "close");
  if (refusalFormat === "manifest")
    return sendResult(site, exchange, { status, message, reference: details.reference });

  const format = refusalFormat === "json" ? "json" : preferredFormat(request);
  response.setHeader("Vary", "Accept");
  if (format === "json") return sendJson(exchange, status, { status, message });
  if (format === "other") return send(exchange, status, TEXT_TYPE, `${message}\n`);
  const { sendErrorPage } = await import("../pages/outcome.js");
  return sendErrorPage(site, exchange, status, message);
}

/** The one place that turns an error into a reply. */
export function answerErrors(site: Site): ErrorRequestHandler {
  return async (error, request, response, _next) => {
    const exchange = exchangeOf(response);
    const refusal = refusalFor(error, exchange);
    if (response.headersSent) return void response.destroy();
    if (exchange.refusalFormat === "manifest") exchange.log.info(`refused: ${refusal.message}`);
    void discardBody(request);
    await sendRefusal(site, exchange, refusal).catch((cause) => {
      exchange.log.error(`unable to send a refusal: ${messageOf(cause)}`);
      response.destroy();
    });
  };
}
