import { isIP, type LookupFunction, type Socket } from "node:net";
import type { Duplex } from "node:stream";
import { buildConnector, Client } from "undici";
import { messageOf } from "../errors/message.js";
import { type HttpProxy, ProxyError } from "./proxy.js";
import type { Route } from "./route.js";

export interface ConnectOptions {
  /** Aborting closes the connection at any stage. */
  readonly signal: AbortSignal;
  /** The certificates to trust for the server, in place of the usual ones. */
  readonly ca?: Buffer | undefined;
  /** A Unix socket to connect to in place of the URL's host. */
  readonly socketPath?: string | undefined;
}

/** undici's time-outs are off: callers set a deadline for the whole transfer, and a build may be silent for long. */
const NO_TIMEOUTS = { headersTimeout: 0, bodyTimeout: 0 };

/** Unwraps the `AggregateError`, which has no message, that Node throws when all of a host's addresses fail. */
export function firstCause(error: unknown): unknown {
  return error instanceof AggregateError ? error.errors[0] : error;
}

/** Makes a connection's `lookup` function, which returns the checked addresses instead of asking DNS again. */
export function pinnedLookup({ addresses }: Route): LookupFunction | undefined {
  if (addresses.length === 0) return undefined;
  const all = addresses.map((address) => ({ address, family: isIP(address) }));
  return (_host, options, done) =>
    process.nextTick(() => (options.all ? done(null, all) : done(null, all[0]?.address ?? "", all[0]?.family)));
}

function unreachable(proxy: HttpProxy, error: unknown): ProxyError {
  if (error instanceof ProxyError) return error;
  return new ProxyError(`cannot connect to ${proxy}: ${messageOf(firstCause(error))}`);
}

function clientOfProxy(proxy: HttpProxy, signal: AbortSignal): Client {
  const connect = buildConnector({ signal, timeout: 0 });
  return new Client(proxy.origin, {
    ...NO_TIMEOUTS,
    // Without this, undici would check the proxy's certificate against the target's name in the Host header.
    connect: (target, done) =>
      connect({ ...target, servername: undefined }, (error, socket) =>
        error ? done(unreachable(proxy, error), null) : done(null, socket),
      ),
  });
}

/** Asks a proxy for a connection to `authority`, which is HOST:PORT. Throws `ProxyError`. */
export async function openTunnel(proxy: HttpProxy, authority: string, signal: AbortSignal): Promise<Duplex> {
  const client = clientOfProxy(proxy, signal);
  try {
    const headers = { host: authority, ...proxy.headers() };
    const { statusCode, socket } = await client.connect({ path: authority, headers });
    socket.on("error", () => undefined);
    if (statusCode >= 200 && statusCode < 300) return socket;
    socket.destroy();
    throw proxy.refusal(statusCode);
  } catch (error) {
    throw unreachable(proxy, error);
  } finally {
    await client.destroy();
  }
}

/** Makes a client with its own connection. A pool could reuse a connection that another allow-list admitted. */
export function clientFor(route: Route, options: ConnectOptions): Client {
  const { url, scheme, port, proxy } = route;
  const { signal, ca, socketPath } = options;
  if (proxy && scheme === "http") return clientOfProxy(proxy, signal);
  const connect = buildConnector({ signal, ca, socketPath, lookup: pinnedLookup(route), timeout: 0 });
  if (!proxy) return new Client(url.origin, { ...NO_TIMEOUTS, connect });
  return new Client(url.origin, {
    ...NO_TIMEOUTS,
    connect: (target, done) =>
      openTunnel(proxy, `${url.hostname}:${port}`, signal)
        .then((tunnel) => connect({ ...target, httpSocket: tunnel as Socket }, done))
        .catch((error) => done(error, null)),
  });
}
