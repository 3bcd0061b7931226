import { randomUUID } from "node:crypto";
import { isIP } from "node:net";
import express, { type Express, type Request, type RequestHandler } from "express";
import type { Registry } from "prom-client";
import type { Log } from "../log/log.js";
import { accessLog } from "./access-log.js";
import type { Exchange } from "./exchange.js";
import { countRequests, type RequestLabel } from "./metrics.js";
import { parseUrlEncoded } from "./parameters.js";

export interface AppSettings {
  readonly log: Log;
  readonly metrics: Registry;
  readonly metricsLabel: RequestLabel;
  /** The addresses and networks whose `X-Forwarded-*` headers are believed. */
  readonly trustedProxies: readonly string[];
  /** Turn this off if clients may send secrets as query parameters. */
  readonly logsQuery: boolean;
}

function clientIpOf(request: Request): string {
  // `request.ip` may come from X-Forwarded-For, where a proxy can pass on any text.
  const address = isIP(request.ip ?? "") ? request.ip : request.socket.remoteAddress;
  return (address ?? "").replace(/^::ffff:(?=\d+\.)/i, "");
}

function createExchange(serverLog: Log): RequestHandler {
  return (request, response, next) => {
    response.locals.exchange = {
      request,
      response,
      // A random reference tells this request's log lines from others' until it gets a real one.
      log: serverLog.about(`r-${randomUUID().slice(0, 8)}`),
      tenant: "",
      base: "/",
      query: [...parseUrlEncoded(/\?(.*)/s.exec(request.url)?.[1] ?? "")],
      clientIp: clientIpOf(request),
      refusalFormat: "text",
    } satisfies Exchange;
    response.setHeader("X-Content-Type-Options", "nosniff");
    next();
  };
}

/**
 * An Express application that gives every request an `Exchange`, logs it and counts it. The caller adds `limitRate`,
 * its routes and, last, `answerErrors`.
 */
export function createBaseApp({ log, metrics, metricsLabel, trustedProxies, logsQuery }: AppSettings): Express {
  return express()
    .disable("x-powered-by")
    .set("trust proxy", trustedProxies.length > 0 && [...trustedProxies])
    .use(createExchange(log), accessLog(logsQuery), countRequests(metrics, metricsLabel));
}
