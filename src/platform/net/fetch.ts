import { open, rm } from "node:fs/promises";
import { sha256Of } from "../../fsops/sha256.js";
import { messageOf } from "../errors/message.js";
import type { AllowList } from "./allow-list.js";
import { describeUrl, FetchError, LocationRefused, parseLocation } from "./location.js";
import { type RequestOptions, request } from "./request.js";

/** Options for fetching an untrusted URL, which always needs an allow-list, a size limit and a time limit. */
interface FetchOptions extends Pick<RequestOptions, "method" | "headers" | "signal" | "resolver"> {
  readonly allowList: AllowList;
  readonly maxBytes: number;
  readonly timeoutSeconds: number;
  readonly body?: string | Buffer;
}

/** Follows redirects and yields the body of a 200 response. Throws `LocationRefused` or `FetchError`. */
export async function* fetchChunks(location: string | URL, options: FetchOptions): AsyncIterable<Buffer> {
  const { url } = parseLocation(location);
  try {
    using response = await request(url, { ...options, followRedirects: true });
    const { status, via } = response;
    if (status !== 200) {
      throw new FetchError(`cannot fetch ${describeUrl(response.url)}: HTTP status ${status}${via}`, status);
    }
    yield* response.body;
  } catch (error) {
    options.signal?.throwIfAborted();
    if (error instanceof LocationRefused || error instanceof FetchError) throw error;
    throw new FetchError(`cannot fetch ${describeUrl(url)}: ${messageOf(error)}`);
  }
}

/** Downloads to a new file, which is removed again on any failure, such as a checksum other than `sha256`. */
export async function fetchToFile(
  location: string | URL,
  file: string,
  options: FetchOptions & { readonly sha256?: string | undefined },
): Promise<{ sha256: string; size: number }> {
  await using handle = await open(file, "wx");
  try {
    const sha256 = await sha256Of(fetchChunks(location, options), (chunk) => handle.writeFile(chunk));
    if (options.sha256 !== undefined && options.sha256.toLowerCase() !== sha256) {
      const name = describeUrl(parseLocation(location).url);
      throw new FetchError(`checksum mismatch for ${name}: expected ${options.sha256}, got ${sha256}`);
    }
    return { sha256, size: (await handle.stat()).size };
  } catch (error) {
    await rm(file, { force: true });
    throw error;
  }
}
