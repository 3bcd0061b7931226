const MASK = "***";
/** Splits a long secret into pieces, which limits how much output is held back. A short rest joins the last piece. */
const PIECES = /.{1,128}(?:.{1,7}$)?/gs;
/** Shorter lines of a multi-line secret, such as a lone brace, are not masked: they would match ordinary output. */
const SHORTEST_LINE = 8;
const LONGEST_PIECE = 135;

/** The texts to mask. Each line counts on its own too, since a secret may be printed indented or with CRLF. */
function piecesOf(secret: string): string[] {
  const bytes = Buffer.from(secret.trim()).toString("latin1");
  const lines = bytes.split(/[ \t\r]*\n[ \t]*/);
  const longLines = lines.filter((line) => line.length >= SHORTEST_LINE);
  return [bytes, ...longLines].flatMap((text) => text.match(PIECES) ?? []);
}

/** Masks secrets in output, also where one is split between chunks. */
export class Redactor {
  private readonly pattern: RegExp | undefined;
  private readonly beginnings = new Set<string>();
  private held = "";

  constructor(secrets: Iterable<string>) {
    const pieces = [...new Set([...secrets].flatMap(piecesOf))].sort((a, b) => b.length - a.length);
    const escaped = pieces.map((piece) => piece.replace(/[\\^$.*+?()[\]{}|]/g, "\\$&"));
    this.pattern = pieces.length > 0 ? new RegExp(escaped.join("|"), "g") : undefined;
    for (const piece of pieces) {
      for (let length = 1; length < piece.length; length++) this.beginnings.add(piece.slice(0, length));
    }
  }

  /** Returns the output that is safe to show. A tail that could be the start of a secret is held for the next call. */
  push(chunk: Buffer): Buffer {
    if (!this.pattern) return chunk;
    const text = this.held + chunk.toString("latin1");
    let undecided = Math.max(0, text.length - LONGEST_PIECE);
    while (undecided < text.length && !this.beginnings.has(text.slice(undecided))) undecided++;
    return this.mask(text, undecided);
  }

  end(): Buffer {
    return this.mask(this.held, this.held.length);
  }

  private mask(text: string, undecided: number): Buffer {
    let shown = "";
    let position = 0;
    for (const match of this.pattern ? text.matchAll(this.pattern) : []) {
      if (match.index >= undecided) break;
      shown += text.slice(position, match.index) + MASK;
      position = match.index + match[0].length;
    }
    this.held = text.slice(Math.max(position, undecided));
    return Buffer.from(shown + text.slice(position, undecided), "latin1");
  }
}
