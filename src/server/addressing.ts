import type { RequestHandler } from "express";
import { Refusal } from "../platform/errors/refusal.js";
import { type Exchange, exchangeOf } from "../platform/http/exchange.js";

interface RequestAddress {
  readonly tenant: string;
  readonly base: string;
  /** The path below the root and the tenant, which routers match against. */
  readonly rest: string;
}

function addressOf(pathname: string, root: string): RequestAddress | Refusal {
  if (!`${pathname}/`.startsWith(root)) return new Refusal(404, `not found; the service is at ${root}`);
  const belowRoot = pathname.slice(root.length);
  const [, escaped, rest] = /^(?:@|%40)([^/]+)(.*)$/.exec(belowRoot) ?? [];
  if (escaped === undefined) return { tenant: "", base: root, rest: `/${belowRoot}` };
  try {
    const tenant = decodeURIComponent(escaped);
    if (!/[\p{Cc}/]/u.test(tenant))
      return { tenant, base: `${root}@${encodeURIComponent(tenant)}/`, rest: rest || "/" };
  } catch {
    // An invalid percent escape gets the refusal below.
  }
  return new Refusal(400, "invalid tenant in the URL");
}

/** Takes the root and the tenant off each request's path, and records them in its `Exchange`. */
export function addressing(root: string): RequestHandler {
  return (request, response, next) => {
    const target = request.url.replace(/^https?:\/\/[^/?]*/i, "");
    const queryStart = target.includes("?") ? target.indexOf("?") : target.length;
    const address = addressOf(target.slice(0, queryStart), root);
    const { tenant, base, rest } = address instanceof Refusal ? { tenant: "", base: root, rest: "/" } : address;
    const refusalFormat = rest.startsWith("/-/api/") ? "json" : "text";
    response.locals.exchange = { ...exchangeOf(response), tenant, base, refusalFormat } satisfies Exchange;
    response.locals.misaddressed = address instanceof Refusal ? address : undefined;
    request.url = rest + target.slice(queryStart);
    next();
  };
}
