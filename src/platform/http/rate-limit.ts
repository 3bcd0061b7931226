import type { RequestHandler } from "express";
import { ipKeyGenerator, rateLimit } from "express-rate-limit";
import { Refusal } from "../errors/refusal.js";
import { exchangeOf } from "./exchange.js";

/** A client on a Unix socket has an empty address. */
const isLocal = (address: string): boolean => address === "" || address === "::1" || address.startsWith("127.");

/** Refuses an address's requests beyond the limit with 429. Local clients are exempt, and 0 turns the limit off. */
export function limitRate(requestsPerMinute: number): RequestHandler {
  if (requestsPerMinute === 0) return (_request, _response, next) => next();
  return rateLimit({
    windowMs: 60_000,
    limit: requestsPerMinute,
    legacyHeaders: true,
    validate: false,
    skip: (_, response) => isLocal(exchangeOf(response).clientIp),
    keyGenerator: (_, response) => ipKeyGenerator(exchangeOf(response).clientIp),
    // The library sets Retry-After before it calls this.
    handler: (_request, _response, next) => next(new Refusal(429, `more than ${requestsPerMinute} requests a minute`)),
  });
}
