import { STATUS_CODES } from "node:http";
import type { ErrorRequestHandler } from "express";
import { isOutOfSpace } from "../../fsops/system-error.js";
import { messageOf } from "../errors/message.js";
import { Refusal } from "../errors/refusal.js";
import { discardBody } from "./body.js";
import { type Exchange, exchangeOf } from "./exchange.js";

/** Express gives a 4xx `status` to a client's mistakes, such as a broken escape in a path or an impossible range. */
export function clientErrorStatus(error: unknown): number | undefined {
  const status = error instanceof Error && "status" in error ? Number(error.status) : 500;
  return status >= 400 && status < 500 ? status : undefined;
}

/** Only a `Refusal`'s message may be shown to the client. Any other error is logged and gets a neutral message. */
function refusalFor(error: unknown, { log }: Exchange): Refusal {
  if (error instanceof Refusal) return error;
  const status = clientErrorStatus(error);
  if (status) return new Refusal(status, STATUS_CODES[status]?.toLowerCase() ?? "bad request");
  const isDiskFull = isOutOfSpace(error);
  log.error(error instanceof Error && !isDiskFull ? (error.stack ?? error.message) : messageOf(error));
  return isDiskFull
    ? new Refusal(507, "insufficient storage on the server")
    : new Refusal(500, "internal server error");
}

/** The last middleware of a server. It turns any error into a `Refusal`, which `sendRefusal` formats and sends. */
export function answerErrors(sendRefusal: (exchange: Exchange, refusal: Refusal) => unknown): ErrorRequestHandler {
  return async (error, request, response, _next) => {
    const exchange = exchangeOf(response);
    const refusal = refusalFor(error, exchange);
    if (response.headersSent) return void response.destroy();
    void discardBody(request);
    if (refusal.details.retryAfter !== undefined) response.setHeader("Retry-After", refusal.details.retryAfter);
    if (refusal.status === 408) response.setHeader("Connection", "close");
    try {
      await sendRefusal(exchange, refusal);
    } catch (cause) {
      exchange.log.error(`unable to send a refusal: ${messageOf(cause)}`);
      response.destroy();
    }
  };
}
