import { lookup } from "node:dns/promises";
import { once } from "node:events";
import type { IncomingMessage, ServerResponse } from "node:http";
import { connect } from "node:net";
import type { Duplex } from "node:stream";
import { parseAddress } from "../../../../platform/net/address.js";
import type { AllowList } from "../../../../platform/net/allow-list.js";
import { openTunnel, pinnedLookup } from "../../../../platform/net/connect.js";
import { bareHost, describeUrl, LocationRefused, parseLocation } from "../../../../platform/net/location.js";
import { type Route, resolveAllowed, urlForProxy } from "../../../../platform/net/route.js";
import { forward } from "./forward.js";

/** Where one build may connect to. */
export interface ProxyRules {
  /** Registries of base images. */
  readonly pullFrom: AllowList;
  /** Any other host must be on all of these lists (the operator's and the client's). With no list, none is allowed. */
  readonly egress: readonly AllowList[];
  /** The proxy refuses this registry, because builds must reach it through `serveRegistry`, which separates tenants. */
  readonly registry: URL;
}

async function isRegistry({ host, port, addresses }: Route, registry: URL): Promise<boolean> {
  const own = parseLocation(registry);
  if (port !== own.port) return false;
  if (host === own.host) return true;
  // All loopback addresses count as one, because a registry on one of them may listen on the others too.
  const place = (text: string): string =>
    parseAddress(text)?.range() === "loopback" ? "loopback" : String(parseAddress(text));
  const known = await lookup(bareHost(own.host), { all: true });
  return known.some(({ address }) => addresses.map(place).includes(place(address)));
}

async function admit(url: string, { pullFrom, egress, registry }: ProxyRules): Promise<Route> {
  const [first = pullFrom, ...others] = pullFrom.refusal(url) === undefined ? [] : egress;
  // The lists are checked before the DNS look-up, because a look-up alone can leak data in the host name.
  for (const list of others) list.check(url);
  const location = await resolveAllowed(url, first);
  if (await isRegistry(location, registry))
    throw new LocationRefused(`${describeUrl(location.url)} is the build registry`);
  return location;
}

/** Forwards a plain HTTP request, if the build may reach its host. */
export async function serveProxy(request: IncomingMessage, response: ServerResponse, access: ProxyRules) {
  if (!request.url?.startsWith("http://")) throw new LocationRefused("only HTTP, and CONNECT, go through this proxy");
  const route = await admit(request.url, access);
  // A proxy answers TRACE with the request as it got it, credentials included.
  if (route.proxy && request.method === "TRACE") throw new LocationRefused("TRACE does not go through this proxy");
  await forward(request, response, route, request.headers);
}

async function connectTo(route: Route, signal: AbortSignal): Promise<Duplex> {
  const { host, port, proxy } = route;
  // A build may skip the certificate check, so TLS proves nothing here. The proxy gets the same host as for plain HTTP.
  if (proxy) return openTunnel(proxy, `${urlForProxy(route).hostname}:${port}`, signal);
  const server = connect({ host: bareHost(host), port, lookup: pinnedLookup(route), signal });
  await once(server, "connect");
  return server;
}

/** Opens the tunnel that a CONNECT request asks for, which is how HTTPS passes through a proxy. */
export async function serveTunnel(request: IncomingMessage, client: Duplex, head: Buffer, access: ProxyRules) {
  if (!/^[^/@?#]+:\d+$/.test(request.url ?? "")) throw new LocationRefused("CONNECT takes HOST:PORT");
  const route = await admit(`https://${request.url}/`, access);
  if (client.destroyed) return;
  const gone = new AbortController();
  client.once("close", () => gone.abort());
  const server = await connectTo(route, gone.signal);
  server.on("error", () => client.destroy());
  client.write("HTTP/1.1 200 Connection established\r\n\r\n");
  server.write(head);
  client.pipe(server).pipe(client);
}
