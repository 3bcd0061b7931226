import type { RequestHandler } from "express";
import { ipKeyGenerator, rateLimit } from "express-rate-limit";
import { Refusal } from "../errors/refusal.js";
import { exchangeOf } from "../http/exchange.js";

const WINDOW_SECONDS = 60;

const isLoopback = (address: string): boolean => address === "::1" || address.startsWith("127.");

export function limitRate(requestsPerMinute: number): RequestHandler {
  const limiter = rateLimit({
    windowMs: WINDOW_SECONDS * 1000,
    limit: requestsPerMinute,
    legacyHeaders: true,
    validate: false,
    keyGenerator: (_, response) => ipKeyGenerator(exchangeOf(response).clientIp),
    // The limiter has set Retry-After by now.
    handler: (_request, _response, next) => next(new Refusal(429, `more than ${requestsPerMinute} requests a minute`)),
  });
  return (request, response, next) =>
    requestsPerMinute === 0 || isLoopback(exchangeOf(response).clientIp) ? next() : limiter(request, response, next);
}
