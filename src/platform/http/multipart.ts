import type { Readable, Writable } from "node:stream";
import { messageOf } from "../errors/message.js";
import { Refusal } from "../errors/refusal.js";
import { type Connection, pipeBody, type SizeLimit } from "./body.js";
import type { Parameter } from "./parameters.js";
import { type PartOptions, PartParser } from "./parts.js";

export interface MultipartOptions extends SizeLimit, PartOptions {
  readonly maxParts: number;
  /** Called for every part, in order. A file's value is its name, and `content` must be read or resumed. */
  onPart(part: Parameter, content?: Readable): Promise<void> | undefined;
}

/** busboy gives us a part's name already decoded, so a replacement character is the only sign of invalid UTF-8. */
function partOf(name: string, value: string, isGarbled: boolean): Parameter {
  return { name, value, ...((isGarbled || name.includes("\ufffd")) && { isGarbled: true }) };
}

function malformed(error: unknown): Refusal {
  if (error instanceof Refusal) return error;
  const cause = messageOf(error).replace(/^(?:Multipart: )?(.)/, (_, first: string) => first.toLowerCase());
  return new Refusal(400, `invalid multipart body: ${cause}`);
}

/** Reads a multipart body. Even after an error it waits for every promise from `onPart`, so the caller can clean up. */
export async function readMultipart(connection: Connection, options: MultipartOptions): Promise<void> {
  const { maxParts, maxFieldSize } = options;
  let parser: Writable;
  let failure: Error | undefined;
  const fail = (error: Error): void => {
    if (failure) return;
    failure = error;
    // busboy goes on with its current chunk, and crashes if it is destroyed from one of its own events.
    process.nextTick(() => parser.destroy(error));
  };
  const consumers: Promise<void>[] = [];
  const deliver = (part: Parameter, content?: Readable): void => {
    try {
      if (consumers.length === maxParts) fail(new Refusal(413, `more than ${maxParts} parameters`));
      if (failure) content?.resume();
      else consumers.push(Promise.resolve(options.onPart(part, content)).catch(fail));
    } catch (error) {
      fail(error as Error);
    }
  };

  try {
    parser = new PartParser(connection.request.headers["content-type"] ?? "", options, {
      onField: (name, value, isGarbled) => deliver(partOf(name, value, isGarbled)),
      onLongField: (name) => fail(new Refusal(413, `parameter ${name} exceeds ${maxFieldSize} bytes`)),
      onUnknownCharset: (name) => fail(new Refusal(400, `invalid parameter ${name}: unsupported charset`)),
      onFile: (name, fileName, content) => deliver(partOf(name, fileName, fileName.includes("\ufffd")), content),
      onMalformed: (error) => fail(malformed(error)),
    });
  } catch (error) {
    throw malformed(error);
  }
  await pipeBody(connection, parser, options).catch(fail);
  await Promise.all(consumers);
  if (failure) throw failure;
}
