import { lookup } from "node:dns/promises";
import { isIP, isIPv6 } from "node:net";
import type { AllowList } from "./allow-list.js";
import { bareHost, bracketed, FetchError, type Location, parseLocation } from "./location.js";
import { type HttpProxy, proxyFor } from "./proxy.js";

export type Resolver = (host: string) => Promise<readonly string[]>;

/** A location, and how to reach it. */
export interface Route extends Location {
  /** The addresses that passed the allow-list. If there are any, use only these: DNS could answer differently later. */
  readonly addresses: readonly string[];
  readonly proxy?: HttpProxy | undefined;
  /** Whether the allow-list names the host or its domain. Its DNS is then trusted, and a proxy may resolve it. */
  readonly isNamed?: boolean;
}

const systemResolver: Resolver = async (host) => (await lookup(host, { all: true })).map(({ address }) => address);

/** Makes the route to a URL that the operator configured, which needs no allow-list. */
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

/** Picks one address for a program that takes only one. It prefers IPv4, which is more often reachable. */
export function preferredAddress({ addresses }: Route): string | undefined {
  return addresses.find((address) => !isIPv6(address)) ?? addresses[0];
}

/**
 * Returns the URL to request from a proxy over plain HTTP, where no certificate identifies the server. If only `*`
 * allows the host, the URL has the checked address, because the proxy's own look-up could give a private one.
 */
export function urlForProxy(route: Route): URL {
  const address = route.isNamed ? undefined : preferredAddress(route);
  return address ? Object.assign(new URL(route.url), { hostname: bracketed(address) }) : route.url;
}
