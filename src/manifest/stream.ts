import { StringDecoder } from "node:string_decoder";
import { setImmediate as yieldToEventLoop } from "node:timers/promises";
import { ManifestError, type Position } from "./manifest.js";
import { START_EXPECTED, versionProblem } from "./parse.js";
import { positionAfter, toGraphic, trimBlanksEnd } from "./text.js";

/** The input is decoded in pieces of this many bytes, and other requests get a turn between two of them. */
const PIECE_SIZE = 64 * 1024;
const MAX_NAME_LENGTH = 64 * 1024;

export type Chunks = AsyncIterable<Uint8Array> | Iterable<Uint8Array>;

/** A pair whose value arrives in pieces. The value must be read to its end before the next pair is asked for. */
interface StreamedPair {
  readonly name: string;
  readonly value: AsyncIterable<string>;
}

/** The part of a value that the text at hand holds. */
interface ValuePiece {
  readonly text: string;
  readonly isLast: boolean;
}

/** Decodes the input, replaces the characters that a manifest may not hold, and converts all line endings to LF. */
async function* graphicText(chunks: Chunks): AsyncGenerator<string> {
  const decoder = new StringDecoder();
  const clean = (text: string): string => toGraphic(text).replace(/\r+\n?/g, "\n");
  let pendingReturn = "";
  for await (const chunk of chunks) {
    for (let start = 0; start < chunk.length; start += PIECE_SIZE) {
      const text = pendingReturn + decoder.write(chunk.subarray(start, start + PIECE_SIZE));
      let end = text.length;
      while (text[end - 1] === "\r") end--;
      pendingReturn = text.slice(end, end + 1);
      yield clean(text.slice(0, end));
      await yieldToEventLoop();
    }
  }
  yield clean(pendingReturn + decoder.end());
}

/** Reads the syntax of `PairReader` from a stream, and keeps only the piece of text that it is working on. */
class StreamReader {
  private text = "";
  private offset = 0;
  private hasEnded = false;
  /** The position of the first character of `text`. */
  private origin: Position = { line: 1, column: 1 };
  /** Whether `offset` is at the start of a line that continues an ordinary value. */
  private isContinuation = false;

  constructor(private readonly pieces: AsyncIterator<string>) {}

  /** Skips a byte order mark, which has been replaced like any other forbidden character. */
  async skipByteOrderMark(): Promise<void> {
    if ((await this.peek()) === "\ufffd" && (await this.peek(1)) === ":") this.text = this.text.slice(1);
  }

  /** Skips empty lines and comments, and returns the first character of the next pair, if there is one. */
  async findPair(): Promise<string | undefined> {
    for (let inComment = false; ; await this.readMore()) {
      for (; this.offset < this.text.length; this.offset++) {
        const character = this.text[this.offset];
        if (character === "\n" || character === "#") inComment = character === "#";
        else if (!inComment && character !== " " && character !== "\t") return character;
      }
      if (this.hasEnded) return undefined;
    }
  }

  /** Reads a name with its colon. */
  async readName(): Promise<string> {
    let name = "";
    for await (const piece of this.readWhile(/[^: \t\n]*/y)) {
      name += piece;
      if (name.length > MAX_NAME_LENGTH) throw new ManifestError("name is too long", this.position());
    }
    await this.skipBlanks();
    if ((await this.peek()) !== ":") throw new ManifestError("':' expected after name", this.position());
    this.offset++;
    await this.skipBlanks();
    return name;
  }

  /** Skips the lone backslash that starts a multi-line value, if there is one, and returns the value that follows. */
  async openValue(): Promise<AsyncIterable<string>> {
    const backslash = (await this.peek()) === "\n" ? 1 : 0;
    if ((await this.peek(backslash)) !== "\\" || ((await this.peek(backslash + 1)) ?? "\n") !== "\n") {
      return this.readSimpleValue();
    }
    this.offset = Math.min(this.offset + backslash + 2, this.text.length);
    return this.readMultiLineValue();
  }

  position(offset = this.offset): Position {
    const { line, column } = positionAfter(this.text.slice(0, offset));
    return { line: this.origin.line + line - 1, column: line > 1 ? column : this.origin.column + column - 1 };
  }

  /** Appends the next piece. Of the text that has been read, a last newline or backslash stays for looking back. */
  private async readMore(): Promise<void> {
    const dropped = /[\n\\]/.test(this.text[this.offset - 1] ?? "") ? this.offset - 1 : this.offset;
    const next = await this.pieces.next();
    this.origin = this.position(dropped);
    this.text = this.text.slice(dropped) + (next.done ? "" : next.value);
    this.offset -= dropped;
    this.hasEnded = next.done === true;
  }

  private async peek(ahead = 0): Promise<string | undefined> {
    while (this.offset + ahead >= this.text.length && !this.hasEnded) await this.readMore();
    return this.text[this.offset + ahead];
  }

  private async *readWhile(pattern: RegExp): AsyncGenerator<string> {
    for (; ; await this.readMore()) {
      pattern.lastIndex = this.offset;
      yield this.takeUpTo(this.offset + (pattern.exec(this.text)?.[0].length ?? 0));
      if (this.offset < this.text.length || this.hasEnded) return;
    }
  }

  private async skipBlanks(): Promise<void> {
    for await (const _blanks of this.readWhile(/[ \t]*/y));
  }

  private takeUpTo(end: number): string {
    const taken = this.text.slice(this.offset, end);
    this.offset = end;
    return taken;
  }

  /** Takes the rest of the text at hand, but for final newlines and backslashes, whose meaning depends on what follows. */
  private takeUnambiguous(): string {
    const ambiguous = /[\n\\]*$/.exec(this.text.slice(-2))?.[0].length ?? 0;
    return this.takeUpTo(Math.max(this.offset, this.text.length - ambiguous));
  }

  private async *readSimpleValue(): AsyncGenerator<string> {
    this.isContinuation = false;
    for (let blanks = ""; ; await this.readMore()) {
      const { text, isLast } = this.takeSimplePiece(blanks);
      // Final blanks are held back, since they are dropped if the value ends with them. A run that would not fit in a
      // piece is passed on, to bound memory.
      blanks = isLast ? "" : text.slice(trimBlanksEnd(text).length).slice(-PIECE_SIZE);
      yield text.slice(0, text.length - blanks.length);
      if (isLast) return;
    }
  }

  private takeSimplePiece(blanks: string): ValuePiece {
    for (let text = blanks; ; ) {
      const end = this.text.indexOf("\n", this.offset);
      if (end === -1 && !this.hasEnded) {
        const start = this.takeUnambiguous();
        this.isContinuation &&= start === "";
        return { text: text + start, isLast: false };
      }
      const line = this.takeUpTo(end === -1 ? this.text.length : end);
      if (end !== -1) this.offset++;

      if (!line.endsWith("\\")) return { text: trimBlanksEnd(text + line), isLast: true };
      if (line.endsWith("\\\\")) return { text: text + line.slice(0, -1), isLast: true };
      const isNewline = this.isContinuation && line === "\\";
      text += isNewline ? "\n" : line.slice(0, -1);
      this.isContinuation = !isNewline;
    }
  }

  private async *readMultiLineValue(): AsyncGenerator<string> {
    for (; ; await this.readMore()) {
      const { text, isLast } = this.takeMultiLinePiece();
      yield text;
      if (isLast) return;
    }
  }

  private takeMultiLinePiece(): ValuePiece {
    for (let text = ""; ; ) {
      const found = this.text.indexOf("\\\n", this.offset);
      if (found === -1 && !this.hasEnded) return { text: text + this.takeUnambiguous(), isLast: false };
      const backslash = found === -1 && this.text.endsWith("\\") ? this.text.length - 1 : found;
      if (backslash < this.offset) return { text: text + this.takeUpTo(this.text.length), isLast: true };

      const before = this.text[backslash - 1];
      text += this.text.slice(this.offset, before === "\n" ? Math.max(this.offset, backslash - 1) : backslash);
      this.offset = Math.min(backslash + (before === "\\" ? 1 : 2), this.text.length);
      if (before === "\n") return { text, isLast: true };
    }
  }
}

/**
 * Parses a list of manifests as it arrives, in constant memory, and yields `start` before the pairs of each manifest.
 * Unlike `parseManifestList`, it replaces invalid bytes and forbidden characters with U+FFFD.
 */
export async function* streamManifestList(chunks: Chunks): AsyncGenerator<StreamedPair | "start"> {
  const reader = new StreamReader(graphicText(chunks));
  await reader.skipByteOrderMark();
  for (let isFirst = true; (await reader.findPair()) !== undefined; isFirst = false) {
    const nameAt = isFirst ? reader.position() : undefined;
    const name = await reader.readName();
    if (isFirst && name !== "") throw new ManifestError(START_EXPECTED, nameAt);
    const value = await reader.openValue();
    if (name !== "") {
      yield { name, value };
      continue;
    }
    const valueAt = reader.position();
    let version = "";
    for await (const piece of value) version = (version + piece).slice(0, 100);
    const problem = versionProblem(version, isFirst);
    if (problem) throw new ManifestError(problem, valueAt);
    yield "start";
  }
}
