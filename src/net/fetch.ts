import { createHash } from "node:crypto";
import { once } from "node:events";
import { open, rm } from "node:fs/promises";
import http from "node:http";
import https from "node:https";
import { buffer } from "node:stream/consumers";
import { hasCode, messageOf } from "../errors/inspect.js";
import { timerDelay } from "../process/timer.js";
import type { AllowList } from "./allow-list.js";
import { describeUrl, LocationRefused, parseLocation } from "./location.js";
import { FetchError, type PinnedLocation, pinnedLookup, type Resolver, resolveAllowed } from "./resolve.js";

const MAX_REDIRECTS = 10;
const REDIRECTS = [301, 302, 303, 307, 308];

export interface FetchOptions {
  /** Checked for the URL, each redirect and each resolved address. */
  readonly allowList: AllowList;
  readonly maxBytes: number;
  /** For the whole transfer. */
  readonly timeoutSeconds: number;
  /** Sent to the URL's own origin only. */
  readonly headers?: Readonly<Record<string, string>>;
  readonly signal?: AbortSignal | undefined;
  readonly resolver?: Resolver | undefined;
}

async function get(location: PinnedLocation, headers: object, signal: AbortSignal): Promise<http.IncomingMessage> {
  // With no shared agent, no connection that another allow-list admitted is used again.
  const request = (location.scheme === "https" ? https : http).get(location.url, {
    agent: false,
    lookup: pinnedLookup(location),
    headers: { "user-agent": "brep-ts", ...headers },
    signal,
  });
  request.on("error", () => undefined);
  return (await once(request, "response"))[0];
}

async function follow(first: URL, options: FetchOptions, signal: AbortSignal): Promise<http.IncomingMessage> {
  const aborted = once(signal, "abort").then((): never => signal.throwIfAborted() as never);
  aborted.catch(() => undefined);
  let url = first;
  for (let redirects = 0; redirects <= MAX_REDIRECTS; redirects++) {
    if (!/^https?:$/.test(url.protocol)) throw new LocationRefused(`${describeUrl(url)} is not an HTTP location`);
    const location = await Promise.race([resolveAllowed(url, options.allowList, options.resolver), aborted]);
    const response = await get(location, (url.origin === first.origin && options.headers) || {}, signal);
    const { statusCode = 0, headers } = response;
    if (statusCode === 200) return response;
    response.destroy();
    if (!REDIRECTS.includes(statusCode) || !headers.location) {
      throw new FetchError(`cannot fetch ${describeUrl(url)}: HTTP status ${statusCode}`, statusCode);
    }
    const next = new URL(headers.location, url);
    if (url.protocol === "https:" && next.protocol === "http:") {
      throw new LocationRefused(`${describeUrl(url)} redirects from HTTPS to HTTP`);
    }
    url = next;
  }
  throw new Error(`more than ${MAX_REDIRECTS} redirects`);
}

/** The body of a GET, chunk by chunk. Throws `LocationRefused` or `FetchError`. */
export async function* fetchChunks(location: string | URL, options: FetchOptions): AsyncIterable<Buffer> {
  const { url } = parseLocation(location);
  const { maxBytes, timeoutSeconds, signal } = options;
  signal?.throwIfAborted();
  const stop = new AbortController();
  const abort = (): void => stop.abort();
  const timer = setTimeout(abort, timerDelay(timeoutSeconds));
  signal?.addEventListener("abort", abort);
  try {
    const response = await follow(url, options, stop.signal);
    if (Number(response.headers["content-length"]) > maxBytes) throw new Error(`it is larger than ${maxBytes} bytes`);
    let size = 0;
    for await (const chunk of response) {
      size += chunk.length;
      if (size > maxBytes) throw new Error(`it is larger than ${maxBytes} bytes`);
      yield chunk;
    }
    // A body with no stated length ends the same way when it is cut off.
    stop.signal.throwIfAborted();
  } catch (error) {
    signal?.throwIfAborted();
    if (error instanceof LocationRefused || error instanceof FetchError) throw error;
    const cause = error instanceof AggregateError ? error.errors[0] : error;
    const failure = hasCode(cause, "ECONNRESET") ? "the connection closed early" : messageOf(cause);
    const reason = stop.signal.aborted ? `it did not finish in ${timeoutSeconds} seconds` : failure;
    throw new FetchError(`cannot fetch ${describeUrl(url)}: ${reason}`);
  } finally {
    clearTimeout(timer);
    signal?.removeEventListener("abort", abort);
    abort();
  }
}

export function fetchBuffer(location: string | URL, options: FetchOptions): Promise<Buffer> {
  return buffer(fetchChunks(location, options));
}

/** Downloads to a new file, which is removed again on any failure, such as a checksum other than `sha256`. */
export async function fetchToFile(
  location: string | URL,
  file: string,
  options: FetchOptions & { readonly sha256?: string | undefined },
): Promise<{ sha256: string; size: number }> {
  await using handle = await open(file, "wx");
  try {
    const hash = createHash("sha256");
    let size = 0;
    for await (const chunk of fetchChunks(location, options)) {
      hash.update(chunk);
      size += chunk.length;
      await handle.writeFile(chunk);
    }
    const sha256 = hash.digest("hex");
    if (options.sha256 !== undefined && options.sha256.toLowerCase() !== sha256) {
      const name = describeUrl(parseLocation(location).url);
      throw new FetchError(`checksum mismatch for ${name}: expected ${options.sha256}, got ${sha256}`);
    }
    return { sha256, size };
  } catch (error) {
    await rm(file, { force: true });
    throw error;
  }
}
