import type { BigIntStats } from "node:fs";
import { type FileHandle, open } from "node:fs/promises";
import path from "node:path";
import { pipeline } from "node:stream/promises";
import type { Request, Response } from "express";
import { hasCode } from "../fsops/system-error.js";
import { exchangeOf } from "../platform/http/exchange.js";
import type { GzipCache } from "../platform/http/gzip-cache.js";
import { MANIFEST_TYPE } from "../platform/http/reply.js";
import { answerIfUnchanged, versionOf } from "../platform/http/validators.js";
import type { Repository } from "./repository.js";
import { INDEX_FILES, storedName } from "./store/layout.js";

const CHUNK_BYTES = 256 * 1024;
/** gzip would not make a smaller file any shorter. */
const COMPRESSED_FROM_BYTES = 256;

/**
 * Maps a URL's path to a file under `root`. Returns `undefined` if it is malformed or a component starts with a dot.
 */
export function fileUnder(root: string, urlPath: string): string | undefined {
  let components: string[];
  try {
    components = decodeURIComponent(urlPath).split("/");
  } catch {
    return undefined;
  }
  const isAllowed = components.every((component) => !component.startsWith(".") && !component.includes("\0"));
  return isAllowed ? path.join(root, components.join("/")) : undefined;
}

async function openIfThere(file: string): Promise<FileHandle | undefined> {
  try {
    return await open(file, "r");
  } catch (error) {
    if (hasCode(error, "ENOENT", "ENOTDIR", "ENAMETOOLONG")) return undefined;
    throw error;
  }
}

/** Returns the one byte range to send. For several ranges or a malformed one, HTTP allows sending the whole file. */
function requestedRange(request: Request, size: number, etag: string) {
  const { range, "if-range": condition = etag } = request.headers;
  if (!range?.startsWith("bytes=") || condition !== etag) return undefined;
  const ranges = request.range(size, { combine: true });
  if (ranges === -1) return "unsatisfiable";
  return Array.isArray(ranges) && ranges.length === 1 ? ranges[0] : undefined;
}

/**
 * Runs `send` on an open file, or resolves to `false` if there is no such file. Express's `sendFile` stats and opens a
 * file in two steps, so during a publish it could send the headers of the old index with the content of the new one.
 */
async function withFile(
  file: string,
  send: (handle: FileHandle, stats: BigIntStats) => Promise<void>,
): Promise<boolean> {
  await using handle = await openIfThere(file);
  const stats = await handle?.stat({ bigint: true });
  if (!handle || !stats?.isFile()) return false;
  await send(handle, stats).catch((error) => {
    // These errors mean that the client disconnected during the download, which is not a fault.
    if (!hasCode(error, "ERR_STREAM_PREMATURE_CLOSE", "ERR_STREAM_UNABLE_TO_PIPE")) throw error;
  });
  return true;
}

async function sendAsItIs(request: Request, response: Response, handle: FileHandle, stats: BigIntStats, type: string) {
  const size = Number(stats.size);
  const etag = `"${versionOf(stats)}"`;
  response.setHeader("Accept-Ranges", "bytes");
  if (answerIfUnchanged(request, response, etag, stats)) return;
  const range = requestedRange(request, size, etag);
  if (range === "unsatisfiable") {
    response.status(416).setHeader("Content-Range", `bytes */${size}`).end();
    return;
  }

  const { start, end } = range ?? { start: 0, end: size - 1 };
  if (range) response.status(206).setHeader("Content-Range", `bytes ${start}-${end}/${size}`);
  response.setHeader("Content-Type", type).setHeader("Content-Length", end - start + 1);
  if (request.method === "HEAD" || size === 0) response.end();
  else await pipeline(handle.createReadStream({ start, end, autoClose: false, highWaterMark: CHUNK_BYTES }), response);
}

/** Answers a GET or HEAD with a file, honouring validators and ranges. Resolves to `false` if there is no such file. */
export function sendFile(request: Request, response: Response, file: string, type: string): Promise<boolean> {
  return withFile(file, (handle, stats) => sendAsItIs(request, response, handle, stats, type));
}

/**
 * Like `sendFile`, for an index file, which is compressed if the client accepts that. `name` is its key in `cache`, and
 * must be the same for all versions of the file.
 */
export function sendIndexFile(
  request: Request,
  response: Response,
  file: string,
  cache: GzipCache,
  name = file,
): Promise<boolean> {
  return withFile(file, async (handle, stats) => {
    response.vary("Accept-Encoding");
    // A range always counts the bytes of the file itself.
    const isWanted = !request.headers.range && request.acceptsEncodings("gzip", "identity") === "gzip";
    if (isWanted && stats.size >= COMPRESSED_FROM_BYTES) {
      // The tag is weak, because another server of the site may compress the same file into other bytes.
      if (answerIfUnchanged(request, response, `W/"${versionOf(stats)}-gzip"`, stats)) return;
      const content = await cache.get(name, versionOf(stats), handle, Number(stats.size));
      if (content) {
        response.setHeader("Content-Type", MANIFEST_TYPE).setHeader("Content-Encoding", "gzip");
        return pipeline([content], response.setHeader("Content-Length", content.length));
      }
    }
    await sendAsItIs(request, response, handle, stats, MANIFEST_TYPE);
  });
}

export const isFromBpkg = ({ method, headers }: Request): boolean =>
  method === "GET" && (headers["user-agent"] ?? "").startsWith("bpkg/");

/**
 * Answers a request for one of the repository's index files, and resolves to `false` for any other file. bpkg gets the
 * generation that its fetch began with, unless that is gone; see `IndexFetches`.
 */
export async function sendIndex(
  request: Request,
  response: Response,
  repository: Repository,
  file: string,
): Promise<boolean> {
  const { layout, fetches, compressed } = repository;
  const { dir: section, base: name } = path.parse(path.relative(layout.served, file));
  if (!INDEX_FILES.includes(name)) return false;
  const send = (source: string) => sendIndexFile(request, response, source, compressed, file);
  // The files are still served if the records beside them are damaged.
  const snapshot = isFromBpkg(request) ? await repository.current().catch(() => undefined) : undefined;
  if (!snapshot?.sections.has(section)) return send(file);

  const client = `${exchangeOf(response).clientIp} ${section}`;
  using fetch = fetches.begin(client, name, snapshot.generation, snapshot.certificate !== undefined);
  return (await send(path.join(layout.generations, fetch.generation, storedName(section, name)))) || (await send(file));
}
