import { isUtf8 } from "node:buffer";
import { createHash } from "node:crypto";
import fs from "node:fs";
import { readdir, rm } from "node:fs/promises";
import path from "node:path";
import type { Readable } from "node:stream";
import { flushDescriptor, openDescriptor, writeFully } from "../../fsops/durable.js";
import { unlessMissing } from "../../fsops/system-error.js";
import { messageOf } from "../../platform/errors/message.js";
import { Refusal } from "../../platform/errors/refusal.js";
import { hasBody, mediaTypeOf, readBody, refuseDeclaredSize } from "../../platform/http/body.js";
import type { Exchange } from "../../platform/http/exchange.js";
import { readMultipart } from "../../platform/http/multipart.js";
import { type Parameter, parseUrlEncoded } from "../../platform/http/parameters.js";
import type { UploadSlot } from "../queue/upload-limiter.js";

const MAX_TEXT_BYTES = 1024 * 1024;
const MAX_PARTS = 1000;
const TEXT_LIMIT = { maxSize: MAX_TEXT_BYTES, tooLarge: `the parameters exceed ${MAX_TEXT_BYTES} bytes` };

/** The part in which `stap` sends its script and tapsets. */
export const STAP_ARCHIVE = "client.zip";

/** Only these parts are written to disk. Any other part may be a secret, so it stays in memory even if it is a file. */
const FILE_PARAMETERS = ["source", "files", STAP_ARCHIVE];

const STORED_PREFIX = "upload-";

export interface UploadedFile {
  readonly parameter: string;
  /** The file name that the client sent. It has not been checked. */
  readonly name: string;
  /** The path of the saved file, relative to the job's directory. */
  readonly stored: string;
  readonly size: number;
  readonly sha256: string;
}

export interface BuildUpload {
  /** The query's parameters followed by the body's, in the order sent and with repeats. */
  readonly parameters: readonly Parameter[];
  readonly files: readonly UploadedFile[];
}

export interface UploadOptions {
  readonly directory: string;
  /** The size limit for all files together. */
  readonly maxBytes: number;
  readonly slot: UploadSlot;
  /** Whether the files must survive power loss. */
  readonly flush: boolean;
  /** Sees each parameter as it arrives, and may refuse the request before the rest has been sent. */
  readonly onParameter?: (parameter: Parameter) => void;
}

class UploadReader implements BuildUpload {
  readonly parameters: Parameter[] = [];
  readonly files: UploadedFile[] = [];
  private textBytes = 0;
  private fileBytes = 0;
  private fileCount = 0;
  private hasStapArchive = false;

  constructor(private readonly options: UploadOptions) {}

  get tooLarge(): string {
    return `the upload exceeds max_upload_bytes (${this.options.maxBytes} bytes)`;
  }

  add(parameter: Parameter): void {
    const { name, value = "", isGarbled } = parameter;
    // After its archive, `stap` sends the path that the archive has on its own machine.
    if (name === "files" && this.hasStapArchive) return;
    if (FILE_PARAMETERS.includes(name)) throw new Refusal(400, `${name} must be sent as a file of a multipart form`);
    if (isGarbled) throw new Refusal(400, `parameter ${name} is not UTF-8 text`);
    this.countText(Buffer.byteLength(name + value));
    this.parameters.push(parameter);
    this.options.onParameter?.(parameter);
  }

  async addFile({ name, value = "" }: Parameter, content: Readable): Promise<void> {
    this.hasStapArchive ||= name === STAP_ARCHIVE;
    if (FILE_PARAMETERS.includes(name)) return this.save(name, value, content);
    const chunks: Buffer[] = [];
    for await (const chunk of content.iterator({ destroyOnReturn: false })) {
      this.countText(chunk.length);
      chunks.push(chunk);
    }
    const bytes = Buffer.concat(chunks);
    this.textBytes -= bytes.length;
    this.add({ name, value: bytes.toString(), isGarbled: !isUtf8(bytes) });
  }

  private countText(bytes: number): void {
    this.textBytes += bytes;
    if (this.textBytes > MAX_TEXT_BYTES) throw new Refusal(413, TEXT_LIMIT.tooLarge);
  }

  private async save(parameter: string, name: string, content: Readable): Promise<void> {
    const stored = `${STORED_PREFIX}${++this.fileCount}`;
    const descriptor = await openDescriptor(path.join(this.options.directory, stored), "wx", 0o600);
    const hash = createHash("sha256");
    let size = 0;
    try {
      for await (const chunk of content.iterator({ destroyOnReturn: false })) {
        size += chunk.length;
        this.fileBytes += chunk.length;
        if (this.fileBytes > this.options.maxBytes) throw new Refusal(413, this.tooLarge);
        this.options.slot.count(chunk.length);
        hash.update(chunk);
        await writeFully(descriptor, chunk);
      }
      if (this.options.flush) await flushDescriptor(descriptor);
    } finally {
      fs.closeSync(descriptor);
    }
    this.files.push({ parameter, name, stored, size, sha256: hash.digest("hex") });
  }
}

/** Turns a JSON body into parameters. An array repeats its parameter, and any other non-string stays JSON text. */
function jsonParameters(body: Buffer): Parameter[] {
  let json: unknown;
  try {
    json = JSON.parse(new TextDecoder("utf-8", { fatal: true }).decode(body));
  } catch (error) {
    throw new Refusal(400, `the body is not JSON: ${messageOf(error)}`);
  }
  if (!(json instanceof Object) || Array.isArray(json)) throw new Refusal(400, "the body must be a JSON object");
  return Object.entries(json).flatMap(([name, values]) =>
    [values ?? []].flat().map((value) => ({ name, value: typeof value === "string" ? value : JSON.stringify(value) })),
  );
}

/** Reads a query with a multipart, form-encoded or JSON body. */
export async function readUpload(exchange: Exchange, options: UploadOptions): Promise<BuildUpload> {
  const { request, query } = exchange;
  const reader = new UploadReader(options);
  for (const parameter of query) reader.add(parameter);
  if (!hasBody(request)) return reader;

  const type = mediaTypeOf(request);
  if (type === "multipart/form-data") {
    const limit = { maxSize: options.maxBytes + 2 * MAX_TEXT_BYTES, tooLarge: reader.tooLarge };
    refuseDeclaredSize(request, limit);
    options.slot.checkRoom(Math.min(Number(request.headers["content-length"] ?? 0), options.maxBytes));
    await readMultipart(exchange, {
      ...limit,
      maxParts: MAX_PARTS,
      maxFieldSize: MAX_TEXT_BYTES,
      onPart: (part, content) => (content ? reader.addFile(part, content) : void reader.add(part)),
    });
  } else if (!type || type === "application/x-www-form-urlencoded") {
    const body = await readBody(exchange, TEXT_LIMIT);
    for (const parameter of parseUrlEncoded(body.toString("latin1"))) reader.add(parameter);
  } else if (type === "application/json") {
    for (const parameter of jsonParameters(await readBody(exchange, TEXT_LIMIT))) reader.add(parameter);
  } else {
    throw new Refusal(415, `content type '${type}' is not multipart/form-data, a URL-encoded form or JSON`);
  }
  return reader;
}

export async function removeUploads(directory: string): Promise<void> {
  const names = (await unlessMissing(readdir(directory))) ?? [];
  for (const name of names.filter((each) => each.startsWith(STORED_PREFIX)))
    await rm(path.join(directory, name), { force: true });
}
