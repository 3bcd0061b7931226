import { ManifestError, type Position } from "../../manifest/manifest.js";
import { isBlank, positionAfter } from "../../manifest/text.js";
import { quote } from "../error.js";

export interface DependencyToken {
  /** The text is empty for the token that marks the end of the value. */
  readonly text: string;
  readonly isWord: boolean;
  readonly offset: number;
}

const TOKEN = /([\n?(){}[\]~^|]|==|[<>]=?)|.[^ \n\t?(){}[\]=<>~^|]*/sy;
const MAX_DEPTH = 100;

/** Splits a `depends` value into tokens, and finds where the buildfile fragments in it end. */
export class DependencyScanner {
  /** The parser sets this between an alternative's braces, which is the only place where `#` starts a comment. */
  skipsComments = false;

  private offset: number;

  /** Scanning begins at `firstOffset`. `start` is the position of the whole text in its manifest. */
  constructor(
    private readonly text: string,
    private readonly firstOffset: number,
    private readonly start: Position,
  ) {
    this.offset = firstOffset;
  }

  next(): DependencyToken {
    this.skipSpace();
    const { offset } = this;
    TOKEN.lastIndex = offset;
    const [text = "", symbol] = TOKEN.exec(this.text) ?? [];
    this.offset += text.length;
    return { text, isWord: text !== "" && !symbol, offset };
  }

  /** Returns the first character of the next token, or an empty string at the end of the value. */
  peek(): string {
    this.skipSpace();
    return this.text.charAt(this.offset);
  }

  /** Reads buildfile text up to the first `stop` or line end that is outside quotes and parentheses. */
  fragment(stop: string): DependencyToken {
    this.skipSpace();
    const { offset } = this;
    this.skipFragment(stop, 0);
    const text = this.text.slice(offset, this.offset).trim();
    // Trimming removed the character that this backslash escaped, so written back it would escape the next one.
    if (text.endsWith("\\") && !text.endsWith("\\\\"))
      throw this.error("unterminated escape sequence", offset + text.length - 1);
    return { text, isWord: true, offset };
  }

  /** Reads the lines of a block, and skips the line with its closing brace. */
  block(): string {
    const start = this.offset;
    for (let level = 0; this.offset < this.text.length; ) {
      const lineStart = this.offset;
      const content = this.skipFragment("\n", 0);
      if (this.offset < this.text.length) this.offset++;
      if (content === "{") level++;
      if (content === "}" && level-- === 0) return this.text.slice(start, lineStart);
    }
    throw this.error("'}' expected on a line of its own");
  }

  error(description: string, offset = this.offset): ManifestError {
    if (this.start.line === 0) return new ManifestError(description);
    const { line, column } = positionAfter(this.text.slice(0, offset));
    const indent = line === 1 ? this.start.column - 1 : 0;
    return new ManifestError(description, { line: this.start.line + line - 1, column: indent + column });
  }

  unexpected({ text, offset }: DependencyToken, expected: string): ManifestError {
    const found = text === "\n" ? "the end of the line" : quote(text);
    return this.error(`${expected} expected${text && ` instead of ${found}`}`, offset);
  }

  private skipSpace(): void {
    const skipsLines = this.offset === this.firstOffset ? this.start.column <= 1 : this.text[this.offset - 1] === "\n";
    for (;;) {
      const character = this.text[this.offset];
      if (character === "#" && this.skipsComments) this.skipComment();
      else if (isBlank(character) || (character === "\n" && skipsLines)) this.offset++;
      else return;
    }
  }

  /** Skips a comment. It ends with the line, unless it starts with `#\`, when it runs to a line that ends in `#\`. */
  private skipComment(): void {
    const rest = this.offset + 2;
    if (!this.text.startsWith("#\\", this.offset) || (this.text[rest] ?? "\n") !== "\n") {
      const end = this.text.indexOf("\n", this.offset);
      this.offset = end === -1 ? this.text.length : end;
      return;
    }
    const end = this.text.indexOf("#\\\n", rest);
    const endsValue = rest < this.text.length && this.text.endsWith("#\\");
    if (end === -1 && !endsValue) throw this.error("unterminated multi-line comment");
    this.offset = end === -1 ? this.text.length : end + 2;
  }

  /** Skips buildfile text. Returns its first two significant characters, from which `block` detects a lone brace. */
  private skipFragment(stop: string, depth: number): string {
    if (depth > MAX_DEPTH) throw this.error(`more than ${MAX_DEPTH} nested parentheses`);
    let content = "";
    let isQuoted = false;
    for (;;) {
      const character = this.text[this.offset];
      if (character === undefined && isQuoted) throw this.error("unterminated double-quoted sequence");
      if (character === undefined || (!isQuoted && (character === "\n" || character === stop))) return content;
      if (character === "#" && !isQuoted) {
        this.skipComment();
        continue;
      }
      if (!isBlank(character) && content.length < 2) content += character;
      this.offset++;
      if (character === '"') isQuoted = !isQuoted;
      else if (character === "\\" && this.offset++ === this.text.length)
        throw this.error("unterminated escape sequence");
      else if (character === "'" && !isQuoted) this.skipSingleQuoted();
      else if (character === "(") this.skipEvaluation(depth + 1);
    }
  }

  private skipSingleQuoted(): void {
    const end = this.text.indexOf("'", this.offset);
    if (end === -1) throw this.error("unterminated single-quoted sequence", this.offset - 1);
    this.offset = end + 1;
  }

  private skipEvaluation(depth: number): void {
    this.skipFragment(")", depth);
    if (this.text[this.offset] !== ")") throw this.error("')' expected");
    this.offset++;
  }
}
