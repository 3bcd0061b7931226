import { randomUUID } from "node:crypto";
import { isIP } from "node:net";
import type { Request, RequestHandler } from "express";
import { Refusal } from "../errors/refusal.js";
import type { Exchange } from "../http/exchange.js";
import { parseUrlEncoded } from "../http/parameters.js";
import type { Log } from "../log/log.js";

interface Address {
  readonly tenant: string;
  readonly base: string;
  /** What routers see. */
  readonly rest: string;
}

function addressOf(pathname: string, root: string): Address | Refusal {
  if (!`${pathname}/`.startsWith(root)) return new Refusal(404, `not found; the service is at ${root}`);
  const belowRoot = pathname.slice(root.length);
  const [, escaped, rest] = /^(?:@|%40)([^/]+)(.*)$/.exec(belowRoot) ?? [];
  if (escaped === undefined) return { tenant: "", base: root, rest: `/${belowRoot}` };
  try {
    const tenant = decodeURIComponent(escaped);
    if (!/[\p{Cc}/]/u.test(tenant))
      return { tenant, base: `${root}@${encodeURIComponent(tenant)}/`, rest: rest || "/" };
  } catch {
    // A broken escape is refused like a control character.
  }
  return new Refusal(400, "invalid tenant in the URL");
}

function clientIpOf(request: Request): string {
  // A proxy that passes on what is no address must not put that into a manifest.
  const address = isIP(request.ip ?? "") ? request.ip : request.socket.remoteAddress;
  return (address ?? "").replace(/^::ffff:(?=\d+\.)/i, "");
}

/** Makes each request's `Exchange`, and takes the root and the tenant off its path. */
export function addressing(root: string, serverLog: Log): RequestHandler {
  return (request, response, next) => {
    const target = request.url.replace(/^https?:\/\/[^/?]*/i, "");
    const queryStart = target.includes("?") ? target.indexOf("?") : target.length;
    const address = addressOf(target.slice(0, queryStart), root);
    const { tenant, base, rest } = address instanceof Refusal ? { tenant: "", base: root, rest: "/" } : address;
    const exchange: Exchange = {
      request,
      response,
      // Stands until the request has a reference of its own, so that its lines can be told from others'.
      log: serverLog.about(`r-${randomUUID().slice(0, 8)}`),
      tenant,
      base,
      query: [...parseUrlEncoded(target.slice(queryStart + 1))],
      clientIp: clientIpOf(request),
      refusalFormat: rest.startsWith("/-/api/") ? "json" : "text",
    };
    response.locals.exchange = exchange;
    response.locals.misaddressed = address instanceof Refusal ? address : undefined;
    request.url = rest + target.slice(queryStart);
    next();
  };
}
