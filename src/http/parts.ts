import type { IncomingHttpHeaders } from "node:http";
import type { Readable, Writable } from "node:stream";
import busboy from "busboy";

// busboy, without the cases in which it changes or loses a part unseen.

const BUFFER_BYTES = 1024 * 1024;

export interface PartListener {
  onField(name: string, bytes: Buffer): void;
  onLongField(name: string): void;
  onUnknownCharset(name: string): void;
  /** `content` must be read or resumed. */
  onFile(name: string, fileName: string, content: Readable): void;
  /** May be called more than once. The parser goes on with its current chunk. */
  onMalformed(error: Error): void;
}

/**
 * busboy replaces invalid UTF-8 unseen, so we have it decode as Latin-1, which keeps every byte. But a part's own
 * `charset` overrides that, and busboy does not say when. It lower-cases a name that it does not know, so this
 * stand-in for a name learns when the default was used.
 */
class DefaultCharset {
  private wasUsed = false;

  toLowerCase(): string {
    this.wasUsed = true;
    return "latin1";
  }

  bytesOf(value: string): Buffer {
    const bytes = Buffer.from(value, this.wasUsed ? "latin1" : "utf8");
    this.wasUsed = false;
    return bytes;
  }
}

/** What we use of the inside of busboy, whose version is pinned for that reason. */
interface Internals {
  readonly _complete: boolean;
  readonly _bparser: { _cb(endsAtBoundary: boolean, ...piece: unknown[]): void };
}

/**
 * busboy skips a part whose head it cannot use, runs an unfinished head into the next part, and reads on past the last
 * boundary, where a file would never end. None of that has an event, so we stand between it and its boundary search.
 */
function afterEachPiece(parser: busboy.Busboy, listener: (endsAtBoundary: boolean) => void): void {
  const internals = parser as unknown as Internals;
  const search = internals._bparser;
  const take = search._cb;
  search._cb = (endsAtBoundary, ...piece) => {
    if (!internals._complete) take(endsAtBoundary, ...piece);
    if (!internals._complete) listener(endsAtBoundary);
  };
}

/**
 * busboy makes a file of any `application/octet-stream`, but without a file name that is a field. Returns what reads
 * it after each piece, and so before any later part.
 */
function fieldReader(content: Readable, maxSize: number, onEnd: (bytes: Buffer) => void): (isLast: boolean) => void {
  const chunks: Buffer[] = [];
  let size = 0;
  return (isLast) => {
    if (content.readableFlowing) return;
    const chunk: Buffer = content.read() ?? Buffer.alloc(0);
    chunks.push(chunk);
    size += chunk.length;
    if (!isLast && size <= maxSize) return;
    content.resume();
    onEnd(Buffer.concat(chunks));
  };
}

export interface PartOptions {
  readonly maxFieldSize: number;
  /** A part of this name is a file wherever busboy takes it for one, even with no file name. */
  readonly requiredFile?: string | undefined;
}

/** Throws if `headers` name no boundary. */
export function partParser(headers: IncomingHttpHeaders, options: PartOptions, listener: PartListener): Writable {
  const charset = new DefaultCharset();
  const parser = busboy({
    headers,
    defCharset: charset as unknown as string,
    defParamCharset: "utf8",
    preservePath: true,
    highWaterMark: BUFFER_BYTES,
    fileHwm: BUFFER_BYTES,
    // busboy reports this limit on reaching it, not on passing it.
    limits: { fieldSize: options.maxFieldSize + 1 },
  });

  let parts = 0;
  let boundaries = 0;
  let readField: ((isLast: boolean) => void) | undefined;
  afterEachPiece(parser, (endsAtBoundary) => {
    if (endsAtBoundary && parts !== boundaries++) {
      listener.onMalformed(new Error(`part ${boundaries - 1} has no well-formed Content-Disposition header`));
    }
    readField?.(endsAtBoundary);
  });
  parser.on("error", listener.onMalformed);
  parser.on("field", (name = "", value: string | undefined, { valueTruncated }) => {
    parts++;
    if (valueTruncated) listener.onLongField(name);
    else if (value === undefined) listener.onUnknownCharset(name);
    else listener.onField(name, charset.bytesOf(value));
  });
  parser.on("file", (name = "", content, { filename = "" }) => {
    parts++;
    // A cut body fails the file before the parser, and ends the process unless something listens.
    content.on("error", listener.onMalformed);
    if (filename !== "" || name === options.requiredFile) return listener.onFile(name, filename, content);
    readField = fieldReader(content, options.maxFieldSize, (bytes) =>
      bytes.length > options.maxFieldSize ? listener.onLongField(name) : listener.onField(name, bytes),
    );
  });
  return parser;
}
