import { once, setMaxListeners } from "node:events";
import type { IncomingHttpHeaders } from "node:http";
import { Readable } from "node:stream";
import type { Dispatcher } from "undici";
import { hasCode } from "../../fsops/system-error.js";
import { timerDelay } from "../process/timer.js";
import type { AllowList } from "./allow-list.js";
import { type ConnectOptions, clientFor, firstCause } from "./connect.js";
import { basicAuthorization, describeUrl, LocationRefused, parseLocation } from "./location.js";
import { type Resolver, type Route, resolveAllowed, routeTo, urlForProxy } from "./route.js";

const MAX_REDIRECTS = 10;
const REDIRECTS = [301, 302, 303, 307, 308];
const CLOSED_EARLY = [
  "ECONNRESET",
  "EPIPE",
  "UND_ERR_SOCKET",
  "UND_ERR_RES_CONTENT_LENGTH_MISMATCH",
  "HPE_INVALID_EOF_STATE",
];

export interface RequestOptions extends Omit<ConnectOptions, "signal"> {
  readonly method?: string | undefined;
  /** These headers go only to the URL's origin. A login in the URL supplies `authorization` if they lack it. */
  readonly headers?: Readonly<IncomingHttpHeaders> | undefined;
  /** A streamed body can be sent only once, so do not combine it with `followRedirects`. */
  readonly body?: string | Buffer | AsyncIterable<Buffer> | undefined;
  /** The URL, each redirect and each resolved address must pass this list. Omit it only for an operator's own URL. */
  readonly allowList?: AllowList | undefined;
  readonly resolver?: Resolver | undefined;
  readonly followRedirects?: boolean;
  /** Limits the size of the response's body. */
  readonly maxBytes?: number;
  /** Limits the whole transfer, including redirects and reading the body. */
  readonly timeoutSeconds?: number;
  /** Aborting makes the request, or the reading of its response, throw the signal's reason. */
  readonly signal?: AbortSignal | undefined;
}

/** A response whose connection closes when the body has been read or the response is disposed of. */
export interface HttpResponse extends Disposable {
  /** The final URL, after any redirects. */
  readonly url: URL;
  readonly status: number;
  readonly headers: IncomingHttpHeaders;
  readonly body: AsyncIterable<Buffer>;
  /** Text to put after the status in a message. It names the proxy if the proxy may have answered, or is empty. */
  readonly via: string;
}

export class ConnectionClosed extends Error {}

export class TimedOut extends Error {
  constructor(
    seconds: number | undefined,
    /** Text for messages that names the proxy. It is empty if there is no proxy. */
    readonly via: string,
  ) {
    super(`it did not finish in ${seconds} seconds${via}`);
  }
}

export class TooLarge extends Error {
  constructor(maxBytes: number) {
    super(`it is larger than ${maxBytes} bytes`);
  }
}

/** Passes chunks on, and throws `TooLarge` in place of the one that exceeds the limit. */
export async function* limited(chunks: AsyncIterable<Buffer>, maxBytes: number): AsyncGenerator<Buffer> {
  let size = 0;
  for await (const chunk of chunks) {
    size += chunk.length;
    if (size > maxBytes) throw new TooLarge(maxBytes);
    yield chunk;
  }
}

function explain(error: unknown, via: string): unknown {
  const cause = firstCause(error);
  return hasCode(cause, ...CLOSED_EARLY) ? new ConnectionClosed(`the connection${via} closed early`) : cause;
}

/** Sends one request. Its connection stays open until `signal` aborts. */
async function send(route: Route, options: RequestOptions, signal: AbortSignal): Promise<Dispatcher.ResponseData> {
  const { url, scheme } = route;
  const { method = "GET", body } = options;
  // An HTTPS request goes through a tunnel. A plain one is handed to the proxy, with the whole URL as its path.
  const proxy = scheme === "http" ? route.proxy : undefined;
  const given = Object.entries(options.headers ?? {}).map(([name, value]) => [name.toLowerCase(), value]);
  const headers = { "user-agent": "brep-ts", authorization: basicAuthorization(url), ...Object.fromEntries(given) };
  signal.throwIfAborted();
  const client = clientFor(route, { ...options, signal });
  signal.addEventListener("abort", () => void client.destroy(signal.reason));
  const response = await client.request({
    method: method as Dispatcher.HttpMethod,
    path: `${proxy ? urlForProxy(route).origin : ""}${url.pathname}${url.search}`,
    headers: { ...headers, host: url.host, ...proxy?.headers() },
    body: typeof body === "object" && !Buffer.isBuffer(body) ? Readable.from(body, { objectMode: false }) : body,
  });
  response.body.on("error", () => undefined);
  if (proxy && response.statusCode === 407) throw proxy.refusal(407);
  return response;
}

function routeOf(url: URL, { allowList, resolver, socketPath }: RequestOptions): Route | Promise<Route> {
  if (!/^https?:$/.test(url.protocol)) throw new LocationRefused(`${describeUrl(url)} is not an HTTP location`);
  if (socketPath) return { ...parseLocation(url), addresses: [] };
  return allowList ? resolveAllowed(url, allowList, resolver) : routeTo(url);
}

async function follow(
  first: URL | Route,
  firstOptions: RequestOptions,
  signal: AbortSignal,
  onRoute: (route: Route) => void,
): Promise<Dispatcher.ResponseData & { route: Route }> {
  // A DNS look-up cannot be cancelled, so it is raced against the abort signal.
  const aborted = once(signal, "abort").then((): never => signal.throwIfAborted() as never);
  aborted.catch(() => undefined);
  let [target, options] = [first, firstOptions];
  for (let redirects = 0; redirects <= MAX_REDIRECTS; redirects++) {
    const route = target instanceof URL ? await Promise.race([routeOf(target, options), aborted]) : target;
    onRoute(route);
    const response = await send(route, options, signal);
    const { location } = response.headers;
    if (!options.followRedirects || !REDIRECTS.includes(response.statusCode) || !location)
      return { ...response, route };
    response.body.destroy();
    target = new URL(String(location), route.url);
    if (route.scheme === "https" && target.protocol === "http:") {
      throw new LocationRefused(`${describeUrl(route.url)} redirects from HTTPS to HTTP`);
    }
    if (target.origin !== route.url.origin) options = { ...options, headers: {} };
    if (response.statusCode === 303) options = { ...options, method: "GET", body: undefined };
  }
  throw new Error(`more than ${MAX_REDIRECTS} redirects`);
}

/**
 * Makes an HTTP request, through the proxy that the environment names, and resolves once the response begins, whatever
 * its status. Errors say only what went wrong, so that the caller can say what it was doing.
 */
export async function request(target: URL | Route, options: RequestOptions = {}): Promise<HttpResponse> {
  const { maxBytes = Infinity, timeoutSeconds, signal } = options;
  signal?.throwIfAborted();
  let via = "";
  const noteProxy = ({ proxy }: Route): void => {
    via = proxy ? ` through ${proxy}` : "";
  };
  const stop = new AbortController();
  // Each redirect's connection adds listeners to this signal, which would trigger Node's leak warning.
  setMaxListeners(Infinity, stop.signal);
  const cancel = (): void => stop.abort(signal?.reason);
  const expire = (): void => stop.abort(new TimedOut(timeoutSeconds, via));
  const timer = timeoutSeconds === undefined ? undefined : setTimeout(expire, timerDelay(timeoutSeconds));
  signal?.addEventListener("abort", cancel);
  const close = (): void => {
    clearTimeout(timer);
    signal?.removeEventListener("abort", cancel);
    stop.abort();
  };
  const fail = (error: unknown): never => {
    const cause = stop.signal.aborted ? stop.signal.reason : explain(error, via);
    close();
    throw cause;
  };
  const { route, statusCode, headers, body } = await follow(target, options, stop.signal, noteProxy).catch(fail);

  async function* limitedBody(): AsyncGenerator<Buffer> {
    try {
      if (Number(headers["content-length"]) > maxBytes) throw new TooLarge(maxBytes);
      yield* limited(body, maxBytes);
    } catch (error) {
      fail(error);
    } finally {
      close();
    }
  }
  return {
    url: route.url,
    status: statusCode,
    headers,
    body: limitedBody(),
    via: route.scheme === "http" ? via : "",
    [Symbol.dispose]: close,
  };
}
