import { isUtf8 } from "node:buffer";
import type { Readable } from "node:stream";
import busboy from "busboy";
import { messageOf } from "../errors/inspect.js";
import { Refusal } from "../errors/refusal.js";
import { type Connection, pipeBody, type SizeLimit } from "./body.js";
import type { Parameter } from "./parameters.js";

const BUFFER_BYTES = 1024 * 1024;

export interface MultipartOptions extends SizeLimit {
  readonly maxParts: number;
  readonly maxFieldSize: number;
  /** Called for every part, in order. A file's value is its name, and `content` must be read or resumed. */
  onPart(part: Parameter, content?: Readable): Promise<void> | undefined;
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

/** busboy has decoded a name by now, so a replacement character in one counts as invalid UTF-8. */
function partOf(name: string, value: string, isValid: boolean): Parameter {
  return { name, value, ...((!isValid || name.includes("\ufffd")) && { isGarbled: true }) };
}

const malformed = (error: unknown): Refusal =>
  new Refusal(
    400,
    `invalid multipart body: ${messageOf(error)
      .replace(/^Multipart: /, "")
      .toLowerCase()}`,
  );

/** Resolves, or rejects, only when every promise that `onPart` returned has settled. */
export async function readMultipart(connection: Connection, options: MultipartOptions): Promise<void> {
  const charset = new DefaultCharset();
  let parser: busboy.Busboy;
  try {
    parser = busboy({
      headers: connection.request.headers,
      defCharset: charset as unknown as string,
      defParamCharset: "utf8",
      preservePath: true,
      highWaterMark: BUFFER_BYTES,
      fileHwm: BUFFER_BYTES,
      // busboy reports these limits on reaching them, not on passing them.
      limits: { parts: options.maxParts + 1, fieldSize: options.maxFieldSize + 1 },
    });
  } catch (error) {
    throw malformed(error);
  }

  let failure: Error | undefined;
  const fail = (error: Error): void => {
    failure ??= error;
    // busboy goes on with its current chunk, and crashes if it is destroyed from one of its own events.
    process.nextTick(() => parser.destroy(failure));
  };
  const consumers: Promise<void>[] = [];
  const deliver = (part: Parameter, content?: Readable): void => {
    try {
      if (failure) content?.resume();
      else consumers.push(Promise.resolve(options.onPart(part, content)).catch(fail));
    } catch (error) {
      fail(error as Error);
    }
  };

  parser.on("error", (error) => fail(error instanceof Refusal ? error : malformed(error)));
  parser.on("partsLimit", () => fail(new Refusal(413, `more than ${options.maxParts} parameters`)));
  parser.on("field", (name: string | undefined, value: string | undefined, { valueTruncated }) => {
    const bytes = charset.bytesOf(value ?? "");
    const part = partOf(name ?? "", bytes.toString(), isUtf8(bytes));
    if (valueTruncated) fail(new Refusal(413, `parameter ${part.name} exceeds ${options.maxFieldSize} bytes`));
    else if (value === undefined) fail(new Refusal(400, `invalid parameter ${part.name}: unsupported charset`));
    else deliver(part);
  });
  parser.on("file", (name: string | undefined, content, { filename = "" }) => {
    // A cut body fails the file before the parser, and ends the process unless something listens.
    content.on("error", (error) => fail(error instanceof Refusal ? error : malformed(error)));
    deliver(partOf(name ?? "", filename, !filename.includes("\ufffd")), content);
  });

  await pipeBody(connection, parser, options).catch(fail);
  await Promise.all(consumers);
  if (failure) throw failure;
}
