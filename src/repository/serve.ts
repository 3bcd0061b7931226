import { type FileHandle, open } from "node:fs/promises";
import path from "node:path";
import { pipeline } from "node:stream/promises";
import type { Request, Response } from "express";
import { hasCode } from "../fsops/system-error.js";
import { exchangeOf } from "../platform/http/exchange.js";
import { MANIFEST_TYPE } from "../platform/http/reply.js";
import type { Repository } from "./repository.js";
import { INDEX_FILES, storedName } from "./store/layout.js";

const CHUNK_BYTES = 256 * 1024;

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
 * Answers a GET or HEAD with a file, honouring `If-None-Match`, `Range` and `If-Range`. Resolves to `false` if there is
 * no such file. Express's `sendFile` stats and opens a file in two steps, so during a publish it could send the headers
 * of the old index with the content of the new one.
 */
export async function sendFile(request: Request, response: Response, file: string, type: string): Promise<boolean> {
  const handle = await openIfThere(file);
  if (!handle) return false;
  try {
    const stats = await handle.stat({ bigint: true });
    if (!stats.isFile()) return false;
    const size = Number(stats.size);
    const etag = `"${[stats.ino, stats.mtimeNs, stats.size].map((part) => part.toString(36)).join("-")}"`;
    response.setHeader("ETag", etag).setHeader("Accept-Ranges", "bytes");

    const held = (request.headers["if-none-match"] ?? "").split(",").map((tag) => tag.trim().replace(/^W\//, ""));
    if (held.includes(etag) || held.includes("*")) {
      response.status(304).end();
      return true;
    }
    const range = requestedRange(request, size, etag);
    if (range === "unsatisfiable") {
      response.status(416).setHeader("Content-Range", `bytes */${size}`).end();
      return true;
    }

    const { start, end } = range ?? { start: 0, end: size - 1 };
    if (range) response.status(206).setHeader("Content-Range", `bytes ${start}-${end}/${size}`);
    response.setHeader("Content-Type", type).setHeader("Content-Length", end - start + 1);
    if (request.method === "HEAD" || size === 0) response.end();
    else
      await pipeline(handle.createReadStream({ start, end, autoClose: false, highWaterMark: CHUNK_BYTES }), response);
    return true;
  } catch (error) {
    // These errors mean that the client disconnected during the download, which is not a fault.
    if (hasCode(error, "ERR_STREAM_PREMATURE_CLOSE", "ERR_STREAM_UNABLE_TO_PIPE")) return true;
    throw error;
  } finally {
    await handle.close();
  }
}

/**
 * Answers bpkg's request for an index file from the generation that its fetch began with; see `IndexFetches`. Resolves
 * to `false` for any other request, and if that generation is gone.
 */
export async function sendIndexToBpkg(
  request: Request,
  response: Response,
  repository: Repository,
  file: string,
): Promise<boolean> {
  const { dir: section, base: name } = path.parse(path.relative(repository.layout.served, file));
  const isBpkg = request.method === "GET" && request.headers["user-agent"]?.startsWith("bpkg/");
  if (!isBpkg || !INDEX_FILES.includes(name)) return false;
  // The files are still served if the records beside them are damaged.
  const snapshot = await repository.current().catch(() => undefined);
  if (!snapshot?.sections.has(section)) return false;

  const client = `${exchangeOf(response).clientIp} ${section}`;
  using fetch = repository.fetches.begin(client, name, snapshot.generation, snapshot.certificate !== undefined);
  const stored = path.join(repository.layout.generations, fetch.generation, storedName(section, name));
  return await sendFile(request, response, stored, MANIFEST_TYPE);
}
