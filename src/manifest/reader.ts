import { ManifestError, type Position } from "./manifest.js";
import { checkText, countCodePoints, isBlank, trimBlanksEnd } from "./text.js";

/** A name and value with their offsets in the text. A pair with an empty name, such as `: 1`, starts a manifest. */
export interface RawPair {
  readonly name: string;
  readonly value: string;
  readonly nameOffset: number;
  readonly valueOffset: number;
}

const NAME_END = /[: \t\n]|$/g;

/** Reads the pairs of a text one by one, in time linear in its length. */
export class PairReader {
  /** The input up to its first forbidden character, with all line endings converted to LF. */
  private readonly text: string;
  /**
   * What is wrong with the first forbidden character. It is thrown only when reading reaches that character, so that an
   * earlier syntax error is reported first.
   */
  private readonly problem: string | undefined;
  private offset = 0;
  private located = { line: 1, lineStart: 0 };

  constructor(input: string | Uint8Array) {
    const { text, problem } = checkText(withoutByteOrderMark(input));
    this.text = text.includes("\r") ? text.replace(/\r+\n?/g, "\n") : text;
    this.problem = problem;
  }

  next(): RawPair | undefined {
    this.skipEmptyLinesAndComments();
    if (this.at(this.offset) === undefined) return undefined;

    const nameOffset = this.offset;
    NAME_END.lastIndex = nameOffset;
    this.offset = NAME_END.exec(this.text)?.index ?? this.text.length;
    const name = this.text.slice(nameOffset, this.offset);

    this.skipBlanks();
    if (this.at(this.offset) !== ":") throw this.error("':' expected after name", this.offset);
    this.offset++;
    this.skipBlanks();

    const multiLine = this.skipMultiLineIntroducer();
    const valueOffset = this.offset;
    const value = multiLine ? this.readMultiLineValue() : this.readSimpleValue();
    return { name, value, nameOffset, valueOffset };
  }

  /** Returns the offset of the next pair if that pair starts a manifest, without consuming it. */
  nextManifestOffset(): number | undefined {
    this.skipEmptyLinesAndComments();
    return this.at(this.offset) === ":" ? this.offset : undefined;
  }

  /** Converts an offset to a line and column. It resumes from the previous call, so rising offsets are fast. */
  positionOf(offset = this.text.length): Position {
    let { line, lineStart } = offset < this.located.lineStart ? { line: 1, lineStart: 0 } : this.located;
    for (let end = this.lineEnd(lineStart); end < offset; end = this.lineEnd(lineStart)) {
      line++;
      lineStart = end + 1;
    }
    this.located = { line, lineStart };
    return { line, column: countCodePoints(this.text, lineStart, offset) + 1 };
  }

  error(description: string, offset?: number): ManifestError {
    return new ManifestError(description, this.positionOf(offset));
  }

  private at(offset: number): string | undefined {
    if (offset < this.text.length) return this.text[offset];
    if (this.problem) throw this.error(this.problem);
    return undefined;
  }

  private lineEnd(from: number): number {
    const end = this.text.indexOf("\n", from);
    return end === -1 ? this.text.length : end;
  }

  private endsLine(offset: number): boolean {
    return (this.at(offset) ?? "\n") === "\n";
  }

  private skipLineEnd(end: number): void {
    this.offset = this.at(end) === undefined ? end : end + 1;
  }

  private skipBlanks(): void {
    while (isBlank(this.text[this.offset])) this.offset++;
  }

  private skipEmptyLinesAndComments(): void {
    for (this.skipBlanks(); this.text[this.offset] === "\n" || this.text[this.offset] === "#"; this.skipBlanks())
      this.skipLineEnd(this.lineEnd(this.offset));
  }

  /** Skips the lone backslash that starts a multi-line value, after the colon or on the next line, if there is one. */
  private skipMultiLineIntroducer(): boolean {
    const backslash = this.at(this.offset) === "\n" ? this.offset + 1 : this.offset;
    if (this.at(backslash) !== "\\" || !this.endsLine(backslash + 1)) return false;
    this.skipLineEnd(backslash + 1);
    return true;
  }

  /**
   * Reads an ordinary value. A backslash at the end of a line continues the value on the next line, and a continuation
   * line that is only a backslash stands for a newline.
   */
  private readSimpleValue(): string {
    const pieces: string[] = [];
    for (let joined = false; ; ) {
      const end = this.lineEnd(this.offset);
      const line = this.text.slice(this.offset, end);
      this.skipLineEnd(end);

      if (!line.endsWith("\\")) return trimBlanksEnd(pieces.join("") + line);
      if (line.endsWith("\\\\")) return pieces.join("") + line.slice(0, -1);
      const isNewline: boolean = joined && line === "\\";
      pieces.push(isNewline ? "\n" : line.slice(0, -1));
      joined = !isNewline;
    }
  }

  /**
   * Reads a multi-line value, up to a line that is only a backslash. A backslash is special only at the end of a line,
   * so the text between such backslashes is copied whole.
   */
  private readMultiLineValue(): string {
    const { text } = this;
    const pieces: string[] = [];
    for (let start = this.offset; ; ) {
      const found = text.indexOf("\\\n", start);
      const backslash = found === -1 && text.endsWith("\\") ? text.length - 1 : found;
      if (backslash < start) {
        this.skipLineEnd(text.length);
        return pieces.join("") + text.slice(start);
      }
      if (text[backslash - 1] === "\n") {
        this.skipLineEnd(backslash + 1);
        return pieces.join("") + text.slice(start, backslash - 1);
      }
      pieces.push(text.slice(start, backslash));
      start = text[backslash - 1] === "\\" ? backslash + 1 : backslash + 2;
    }
  }
}

function withoutByteOrderMark(input: string | Uint8Array): string | Uint8Array {
  if (typeof input === "string") return input.startsWith("\ufeff") ? input.slice(1) : input;
  return input[0] === 0xef && input[1] === 0xbb && input[2] === 0xbf ? input.subarray(3) : input;
}
