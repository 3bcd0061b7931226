import { buffer } from "node:stream/consumers";
import { quote } from "../../build2/error.js";
import { messageOf } from "../../platform/errors/message.js";
import { fetchToFile } from "../../platform/net/fetch.js";
import { basicAuthorization, describeUrl, LocationRefused, parseLocation } from "../../platform/net/location.js";
import { request } from "../../platform/net/request.js";
import type { Session } from "../session.js";
import { SourceError } from "../source.js";
import { withLogin } from "./endpoint.js";
import type { Pointer } from "./pointer.js";

/** Both are git-lfs's defaults, which servers expect. */
const BATCH_OBJECTS = 100;
const PARALLEL_DOWNLOADS = 8;
const MAX_REPLY_BYTES = 4 * 1024 * 1024;
const MEDIA_TYPE = "application/vnd.git-lfs+json";

export interface LfsFile extends Pointer {
  readonly path: string;
  /** For messages: in a submodule, its path from the outermost repository. */
  readonly name: string;
}

/** The batch API's reply. A stranger's server may send anything, so each part is checked where it is used. */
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

/** Downloads and checks the objects that the session lacks. Resolves to where each path's content lies. */
export async function fetchLfsFiles(
  session: Session,
  endpoint: () => Promise<URL>,
  files: readonly LfsFile[],
): Promise<Map<string, string>> {
  const keyOf = ({ oid, size }: Pointer): string => `${oid} ${size}`;
  const naming = <T>({ name }: LfsFile, work: Promise<T>): Promise<T> =>
    work.catch((error: unknown) => {
      // The session's own deadline is a `SourceError`, and is worth the file's name too.
      if (!(error instanceof SourceError)) session.access.signal.throwIfAborted();
      throw lfsError(name, error);
    });

  const lacking = new Map(
    files.filter((file) => !session.lfsObjects.has(keyOf(file))).map((file) => [keyOf(file), file]),
  );
  const pending = [...lacking.values()];
  for (const file of pending) {
    if (file.size > session.bytesLeft)
      throw lfsError(file.name, `its ${file.size} bytes take the downloads past ${session.limits.maxBytes} bytes`);
    session.charge(file.size);
  }
  for (let [first] = pending; first; [first] = pending) {
    const batch = pending.splice(0, BATCH_OBJECTS);
    const url = await naming(first, endpoint());
    const objects = await naming(first, askForDownloads(session, url, batch));
    const keep = async (file: LfsFile): Promise<void> => {
      const object = objects.find((each) => each?.oid === file.oid);
      session.lfsObjects.set(keyOf(file), await naming(file, download(session, url, file, object ?? {})));
    };
    while (batch.length > 0) {
      // All end before a failure is reported, so that none writes while the session's directory is removed.
      const results = await Promise.allSettled(batch.splice(0, PARALLEL_DOWNLOADS).map(keep));
      for (const result of results) if (result.status === "rejected") throw result.reason;
    }
  }
  return new Map(files.map((file) => [file.path, session.lfsObjects.get(keyOf(file)) ?? ""]));
}

async function askForDownloads(
  { access }: Session,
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
      // As a header, the login also follows a redirect within the origin, as to a renamed repository.
      headers: { accept: MEDIA_TYPE, "content-type": MEDIA_TYPE, authorization: basicAuthorization(url) },
      body: JSON.stringify({ operation: "download", transfers: ["basic"], objects }),
      followRedirects: true,
      maxBytes: MAX_REPLY_BYTES,
    });
    status = response.status;
    reply = parseReply(await buffer(response.body));
  } catch (error) {
    access.signal.throwIfAborted();
    throw error instanceof LocationRefused ? error : new Error(`cannot reach ${describeUrl(url)}: ${messageOf(error)}`);
  }
  if (status !== 200)
    throw new Error(`${describeUrl(url)} answers with HTTP status ${status}${saying(reply?.message)}`);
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

async function download(session: Session, endpoint: URL, { oid, size }: Pointer, object: BatchObject): Promise<string> {
  const { href, header } = object.actions?.download ?? {};
  if (typeof href !== "string")
    throw new Error(`${describeUrl(endpoint)} does not give the object ${oid}${saying(object.error?.message)}`);
  const file = await session.temporaryPath();
  const received = await fetchToFile(withLogin(parseLocation(href).url, endpoint), file, {
    ...session.access,
    headers: Object.fromEntries(Object.entries(header ?? {}).map(([name, value]) => [name, String(value)])),
    maxBytes: size,
    timeoutSeconds: session.limits.timeoutSeconds,
    sha256: oid,
  });
  if (received.size !== size) throw new Error(`it has ${received.size} bytes, but its pointer says ${size}`);
  return file;
}

const saying = (message: unknown): string => (typeof message === "string" ? `: ${quote(message)}` : "");
