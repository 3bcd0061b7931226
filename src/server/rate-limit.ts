import type { RequestHandler } from "express";
import { Refusal } from "../errors/refusal.js";
import { exchangeOf } from "../http/exchange.js";

const WINDOW_SECONDS = 60;

const isLoopback = (address: string): boolean => address === "::1" || address.startsWith("127.");

async function createLimiter(requestsPerMinute: number): Promise<RequestHandler> {
  const { ipKeyGenerator, rateLimit } = await import("express-rate-limit");
  return rateLimit({
    windowMs: WINDOW_SECONDS * 1000,
    limit: requestsPerMinute,
    legacyHeaders: true,
    validate: false,
    keyGenerator: (_, response) => ipKeyGenerator(exchangeOf(response).clientIp),
    // The limiter has set Retry-After by now.
    handler: (_request, _response, next) => next(new Refusal(429, `more than ${requestsPerMinute} requests a minute`)),
  });
}

export function limitRate(requestsPerMinute: number): RequestHandler {
  let limiter: Promise<RequestHandler> | undefined;
  return (request, response, next) => {
    if (requestsPerMinute === 0 || isLoopback(exchangeOf(response).clientIp)) return next();
    limiter ??= createLimiter(requestsPerMinute);
    return limiter.then((limit) => limit(request, response, next));
  };
}
