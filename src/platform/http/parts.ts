import { isUtf8 } from "node:buffer";
import { type Readable, Writable } from "node:stream";
import { callbackify, MIMEType } from "node:util";
import busboy from "busboy";

const FILE_BUFFER_BYTES = 1024 * 1024;
/** busboy refuses a part whose headers exceed 16 KiB, so this is room for any that it accepts. */
const HEADER_BYTES = 32 * 1024;

export interface PartListener {
  /** `isGarbled` is set if the value had bytes that are not valid text. */
  onField(name: string, value: string, isGarbled: boolean): void;
  onLongField(name: string): void;
  onUnknownCharset(name: string): void;
  /** `content` must be read or resumed. */
  onFile(name: string, fileName: string, content: Readable): void;
  /** May be called more than once. */
  onMalformed(error: Error): void;
}

export interface PartOptions {
  readonly maxFieldSize: number;
  /** An `application/octet-stream` part of this name counts as a file even if it has no file name. */
  readonly requiredFile?: string | undefined;
}

/**
 * Parses a multipart body with busboy, and makes up for three things that busboy does silently: it skips a part whose
 * headers it cannot use, it replaces invalid UTF-8, and it goes on parsing after the closing boundary. To notice them,
 * this stream finds the boundaries itself and feeds busboy one part at a time.
 */
export class PartParser extends Writable {
  private readonly parser: busboy.Busboy;
  private readonly delimiter: Buffer;
  /** Input that is held back because it may begin a delimiter. The first delimiter may lack its line break. */
  private pending = Buffer.from("\r\n");
  private position: "in-part" | "after-delimiter" | "after-last-part" = "in-part";
  private delimiterCount = 0;
  /** How many parts busboy has reported. It falls behind `delimiterCount` when busboy skips one. */
  private partCount = 0;
  /** The current part as it was sent, with its headers. It is not kept for a file. */
  private raw: { chunks: Buffer[]; size: number } | undefined;
  /** The current part's name, if busboy took it for a file although it has no file name. */
  private binaryField: string | undefined;

  /** Throws if `contentType` names no boundary. */
  constructor(
    contentType: string,
    private readonly options: PartOptions,
    private readonly listener: PartListener,
  ) {
    super();
    const type = new MIMEType(contentType);
    this.delimiter = Buffer.from(`\r\n--${type.params.get("boundary")}`);
    this.parser = busboy({
      headers: { "content-type": type.toString() },
      defParamCharset: "utf8",
      preservePath: true,
      fileHwm: FILE_BUFFER_BYTES,
      limits: { fieldSize: options.maxFieldSize },
    });
    this.on("error", listener.onMalformed);
    this.parser.on("error", listener.onMalformed);
    this.parser.on("field", (name = "", value: string | undefined) => {
      this.partCount++;
      if (value === undefined) listener.onUnknownCharset(name);
      else this.reportField(name, value);
    });
    this.parser.on("file", (name = "", content, { filename = "" }) => {
      this.partCount++;
      // A body that is cut short fails the file's stream first, which would end the process if nothing listened.
      content.on("error", listener.onMalformed);
      if (filename === "" && name !== options.requiredFile) {
        this.binaryField = name;
        content.resume();
      } else {
        this.raw = undefined;
        listener.onFile(name, filename, content);
      }
    });
  }

  override _write(chunk: Buffer, _encoding: string, done: (error?: Error | null) => void): void {
    callbackify(() => this.split(chunk))(done);
  }

  override _final(done: () => void): void {
    this.parser.end(done);
  }

  override _destroy(error: Error | null, done: (error: Error | null) => void): void {
    this.parser.destroy(error ?? undefined);
    done(error);
  }

  private async split(chunk: Buffer): Promise<void> {
    if (this.position === "after-last-part") return;
    this.pending = Buffer.concat([this.pending, chunk]);
    while (!this.destroyed) {
      if (this.position === "after-delimiter") {
        if (this.pending.length < 2) return;
        this.position = this.pending.toString("latin1", 0, 2) === "--" ? "after-last-part" : "in-part";
        if (this.position === "after-last-part") return this.feed(2);
      }
      const end = this.pending.indexOf(this.delimiter);
      const length = end >= 0 ? end : Math.max(0, this.pending.length - this.delimiter.length + 1);
      if (this.raw && this.raw.size <= this.options.maxFieldSize + HEADER_BYTES) {
        this.raw.chunks.push(this.pending.subarray(0, length));
        this.raw.size += length;
      }
      if (end < 0) return this.feed(length);
      await this.feed(length + this.delimiter.length);
      this.endPart();
    }
  }

  /** Passes the first `length` pending bytes to busboy, and resolves when it has parsed them. */
  private feed(length: number): Promise<void> {
    const bytes = this.pending.subarray(0, length);
    this.pending = this.pending.subarray(length);
    return new Promise((resolve) => this.parser.write(bytes, () => resolve()));
  }

  private endPart(): void {
    if (this.partCount !== this.delimiterCount) {
      this.listener.onMalformed(new Error(`part ${this.delimiterCount} has no well-formed Content-Disposition header`));
    }
    if (this.binaryField !== undefined) this.reportField(this.binaryField);
    this.delimiterCount++;
    this.position = "after-delimiter";
    this.raw = { chunks: [], size: 0 };
    this.binaryField = undefined;
  }

  private reportField(name: string, decoded?: string): void {
    const part = Buffer.concat(this.raw?.chunks ?? []);
    const bytes = part.subarray(part.indexOf("\r\n\r\n") + 4);
    const value = decoded ?? bytes.toString();
    if (bytes.length > this.options.maxFieldSize) this.listener.onLongField(name);
    else this.listener.onField(name, value, value.includes("\ufffd") && !isUtf8(bytes));
  }
}
