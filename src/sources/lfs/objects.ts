import { stat } from "node:fs/promises";
import { buffer } from "node:stream/consumers";
import { quote } from "../../build2/error.js";
import { allFinished } from "../../fsops/durable.js";
import { messageOf } from "../../platform/errors/message.js";
import { fetchToFile } from "../../platform/net/fetch.js";
import { basicAuthorization, describeUrl, LocationRefused, parseLocation } from "../../platform/net/location.js";
import { request } from "../../platform/net/request.js";
import { downloadOnce } from "../cache.js";
import type { FetchContext } from "../fetch-context.js";
import type { NetworkAccess } from "../git/endpoint.js";
import { SourceError } from "../source.js";
import { withLogin } from "./endpoint.js";
import type { Pointer } from "./pointer.js";

/** The batch size and the number of parallel downloads are git-lfs's defaults, which servers expect. */
const BATCH_OBJECTS = 100;
const PARALLEL_DOWNLOADS = 8;
const MAX_REPLY_BYTES = 4 * 1024 * 1024;
export const MEDIA_TYPE = "application/vnd.git-lfs+json";

export interface LfsFile extends Pointer {
  readonly path: string;
  /** The path to show in messages. In a submodule, it starts from the outermost repository. */
  readonly name: string;
}

/** A reply of the LFS batch API. The server is untrusted, so each field is checked where it is used. */
interface BatchReply {
  readonly message?: unknown;
  readonly objects?: readonly (BatchObject | null)[];
}

interface BatchObject {
  readonly oid?: unknown;
  readonly error?: { readonly message?: unknown };
  readonly actions?: { readonly download?: { readonly href?: unknown; readonly header?: object } };
}

export function lfsError(name: string, cause: unknown): Error {
  const message = `cannot fetch the Git LFS file ${quote(name)}: ${messageOf(cause)}`;
  return cause instanceof LocationRefused ? new LocationRefused(message) : new SourceError(message);
}

/** Downloads and verifies the LFS objects not fetched yet, and maps each path to the file with its content. */
export async function fetchLfsFiles(
  context: FetchContext,
  endpoint: () => Promise<URL>,
  files: readonly LfsFile[],
): Promise<Map<string, string>> {
  const keyOf = ({ oid, size }: Pointer): string => `${oid} ${size}`;
  const withFileName = <T>({ name }: LfsFile, work: Promise<T>): Promise<T> =>
    work.catch((error: unknown) => {
      // A cancellation passes through unchanged. A time-out is a `SourceError`, and gets the file's name added.
      if (!(error instanceof SourceError)) context.access.signal.throwIfAborted();
      throw lfsError(name, error);
    });

  const lacking = new Map(
    files.filter((file) => !context.lfsObjects.has(keyOf(file))).map((file) => [keyOf(file), file]),
  );
  const pending = [...lacking.values()];
  for (const file of pending) {
    if (file.size > context.bytesLeft)
      throw lfsError(file.name, `its ${file.size} bytes take the downloads past ${context.limits.maxBytes} bytes`);
    context.charge(file.size);
  }
  for (let [first] = pending; first; [first] = pending) {
    const batch = pending.splice(0, BATCH_OBJECTS);
    const url = await withFileName(first, endpoint());
    const objects = await withFileName(first, askForDownloads(context.access, url, batch));
    const keep = async (file: LfsFile): Promise<void> => {
      const object = objects.find((each) => each?.oid === file.oid);
      context.lfsObjects.set(keyOf(file), await withFileName(file, download(context, url, file, object ?? {})));
    };
    // All downloads end before a failure is thrown, so that none still writes when the temporary directory is removed.
    while (batch.length > 0) await allFinished(batch.splice(0, PARALLEL_DOWNLOADS).map(keep));
  }
  return new Map(files.map((file) => [file.path, context.lfsObjects.get(keyOf(file)) ?? ""]));
}

/** Asks an LFS server where it has these objects. */
export async function askForDownloads(
  access: NetworkAccess,
  endpoint: URL,
  pointers: readonly Pointer[],
): Promise<readonly (BatchObject | null)[]> {
  const url = Object.assign(new URL(endpoint), { pathname: `${endpoint.pathname.replace(/\/$/, "")}/objects/batch` });
  const objects = pointers.map(({ oid, size }) => ({ oid, size }));
  let status: number;
  let reply: BatchReply | undefined;
  try {
    using response = await request(url, {
      ...access,
      method: "POST",
      // The login is sent as a header so that it survives a same-origin redirect, as to a renamed repository.
      headers: { accept: MEDIA_TYPE, "content-type": MEDIA_TYPE, authorization: basicAuthorization(url) },
      body: JSON.stringify({ operation: "download", transfers: ["basic"], objects }),
      followRedirects: true,
      maxBytes: MAX_REPLY_BYTES,
    });
    status = response.status;
    reply = parseReply(await buffer(response.body));
  } catch (error) {
    access.signal?.throwIfAborted();
    throw error instanceof LocationRefused ? error : new Error(`cannot reach ${describeUrl(url)}: ${messageOf(error)}`);
  }
  if (status !== 200)
    throw new Error(`${describeUrl(url)} answers with HTTP status ${status}${quotedReason(reply?.message)}`);
  if (!Array.isArray(reply?.objects)) throw new Error(`${describeUrl(url)} does not answer as an LFS server`);
  return reply.objects;
}

function parseReply(body: Buffer): BatchReply | undefined {
  try {
    return JSON.parse(body.toString());
  } catch {
    return undefined;
  }
}

/** Reads from the batch API's reply how to request an object. */
export function downloadOf(endpoint: URL, oid: string, object: BatchObject) {
  const { href, header } = object.actions?.download ?? {};
  if (typeof href !== "string")
    throw new Error(`${describeUrl(endpoint)} does not give the object ${oid}${quotedReason(object.error?.message)}`);
  const headers = Object.fromEntries(Object.entries(header ?? {}).map(([name, value]) => [name, String(value)]));
  return { url: withLogin(parseLocation(href).url, endpoint), headers };
}

async function download(
  context: FetchContext,
  endpoint: URL,
  { oid, size }: Pointer,
  object: BatchObject,
): Promise<string> {
  const { url, headers } = downloadOf(endpoint, oid, object);
  const file = await context.temporaryPath();
  const options = {
    ...context.access,
    headers,
    maxBytes: size,
    timeoutSeconds: context.limits.timeoutSeconds,
    sha256: oid,
  };
  // The server has just offered the object to this request, so a copy that other credentials fetched will do.
  const location = describeUrl(endpoint);
  const known = { origin: location, location, sha256: oid, file };
  await downloadOnce(
    context.cache,
    known,
    context.access.signal,
    async () => void (await fetchToFile(url, file, options)),
  );
  const received = await stat(file);
  if (received.size !== size) throw new Error(`it has ${received.size} bytes, but its pointer says ${size}`);
  return file;
}

const quotedReason = (message: unknown): string => (typeof message === "string" ? `: ${quote(message)}` : "");
