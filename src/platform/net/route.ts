import { lookup } from "node:dns/promises";
import { isIP, isIPv6 } from "node:net";
import type { AllowList } from "./allow-list.js";
import { bareHost, bracketed, FetchError, type Location, parseLocation } from "./location.js";
import { type HttpProxy, proxyFor } from "./proxy.js";

export type Resolver = (host: string) => Promise<readonly string[]>;

/** A location, and how to reach it. */
export interface Route extends Location {
  /** If there are any, connect to these and no others: a second look-up could give another answer. */
  readonly addresses: readonly string[];
  readonly proxy?: HttpProxy | undefined;
  /** The operator named the host or its domain, and so trusts its DNS. A proxy may then look it up for itself. */
  readonly isNamed?: boolean;
}

const systemResolver: Resolver = async (host) => (await lookup(host, { all: true })).map(({ address }) => address);

/** The route to a URL that needs no allow-list, because the operator gave it. */
export function routeTo(url: URL): Route {
  const location = parseLocation(url);
  return { ...location, addresses: [], proxy: proxyFor(location) };
}

/** Checks a location, resolves its host once, and keeps the addresses that are allowed. */
export async function resolveAllowed(
  url: string | URL,
  allowList: AllowList,
  resolver: Resolver = systemResolver,
): Promise<Route> {
  const location = allowList.check(url);
  if (location.scheme === "file") return { ...location, addresses: [] };
  const proxy = proxyFor(location);
  const host = bareHost(location.url.hostname);
  const found = isIP(host) ? [host] : await resolver(host).catch(() => []);
  const isNamed = allowList.names(location);
  if (found.length === 0 && !(proxy && isNamed)) {
    const advice = proxy ? `; ${proxy} may look it up only if the allow-list names the host or its domain` : "";
    throw new FetchError(`cannot resolve the host ${host}${advice}`);
  }
  const addresses = found.filter((address) => allowList.refusal(url, address) === undefined);
  // A proxy might pick any of the addresses, so all of them have to pass.
  if (proxy || addresses.length === 0) for (const address of found) allowList.check(url, address);
  return { ...location, addresses, proxy, isNamed };
}

/** For a program that takes a single address. IPv4 is the likelier to be reachable. */
export function preferredAddress({ addresses }: Route): string | undefined {
  return addresses.find((address) => !isIPv6(address)) ?? addresses[0];
}

/**
 * The URL to ask a proxy for, where no certificate will prove which server answers. For a host that only `*` covers, it
 * holds the address that was checked, because the proxy's own look-up could give a private address instead.
 */
export function urlForProxy(route: Route): URL {
  const address = route.isNamed ? undefined : preferredAddress(route);
  return address ? Object.assign(new URL(route.url), { hostname: bracketed(address) }) : route.url;
}
