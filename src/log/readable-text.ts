import { StringDecoder } from "node:string_decoder";

// Programs write colours, links and cursor movements as escape sequences. A manifest cannot hold control characters,
// so in a result the escape and bell bytes have become `?` (bbot's choice) or U+FFFD (ours), and the rest remains.
// No pattern here can read past the start of the next sequence, which keeps the work linear.

const ESCAPE = "\\x1b";
const BELL = "\\x07";
/** A control sequence such as a colour, an operating system command such as a link, or a short sequence. */
const INTACT = new RegExp(
  String.raw`${ESCAPE}(?:\[[0-?]*[ -/]*[@-~]|\][^${BELL}${ESCAPE}]*(?:${BELL}|${ESCAPE}\\)|[ -/]*[0-~])`,
  "g",
);

/** Either end of an OSC 8 link. Within the address, a `?` that starts a query is not the terminator. */
const REPLACED_LINK = /\?\]8;[\w=:.-]*;(?:[^\s?]+(?:\?\w+=[^\s?]*)?)?\?\\?|\ufffd\]8;[\w=:.-]*;[^\s\ufffd]*\ufffd\\?/g;
/** A colour, an erasure or a cursor movement. `tput sgr0` writes `(B` before its reset. */
const REPLACED_CODE = String.raw`(?:[?\ufffd]\(B)?[?\ufffd]\[(?:(?:\d[\d;:]{0,60})?m|[0-2]?K|\d{1,3}[A-GJ]|\?25[hl])`;
const REPLACED_CODES = new RegExp(REPLACED_CODE, "g");
const CODES_AND_BRACKETS = new RegExp(String.raw`${REPLACED_CODE}|[[\]]`, "g");
/** The start of a regular expression's set, as in `colou?[mn]`, where it does not follow another code. */
const LIKE_A_SET = /(?<![?\ufffd]\[[\d;]{0,20}[mK])[?\ufffd]\[[mK][\w-]{1,40}\]/y;

const MAY_NEED_CLEANING = new RegExp(String.raw`[${ESCAPE}\r]|[?\ufffd][[\]]`);
const LONGEST_LINE = 64 * 1024;

/** Ordinary text such as `x?[0m]` closes its brackets, and a code never does. */
function hasUnclosedCode(line: string): boolean {
  let depth = 0;
  // The depth of the outermost code that is still open.
  let codeDepth = 0;
  for (const [token] of line.matchAll(CODES_AND_BRACKETS)) {
    if (token !== "]") depth++;
    else if (depth > 0 && depth-- === codeDepth) codeDepth = 0;
    if (token.length > 1 && codeDepth === 0) codeDepth = depth;
  }
  return codeDepth > 0;
}

function withoutReplacedCodes(text: string): string {
  const line = text.replace(REPLACED_LINK, "");
  if (!hasUnclosedCode(line)) return line;
  return line.replace(REPLACED_CODES, (code, index: number) => {
    LIKE_A_SET.lastIndex = index;
    return LIKE_A_SET.test(line) ? code : "";
  });
}

/** A line of a program's output as plain text: no escape sequences, and only the last state of a progress display. */
export function readableLine(line: string): string {
  if (!MAY_NEED_CLEANING.test(line)) return line;
  const states = withoutReplacedCodes(line.replace(INTACT, "")).split("\r");
  return states.findLast((state) => state.trim() !== "") ?? states[0] ?? "";
}

/** `readableLine` for each line of a UTF-8 stream, in constant memory. */
export async function* readableText(chunks: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
  const decoder = new StringDecoder();
  const clean = (text: string): Buffer =>
    Buffer.from(MAY_NEED_CLEANING.test(text) ? text.split("\n").map(readableLine).join("\n") : text);
  let unfinished = "";
  for await (const chunk of chunks) {
    const text = unfinished + decoder.write(chunk);
    let end = text.lastIndexOf("\n") + 1;
    // A very long line goes in pieces, cut at a space since colours and links hold none.
    if (text.length - end > LONGEST_LINE) {
      const afterSpace = text.lastIndexOf(" ") + 1;
      end = text.length - afterSpace > LONGEST_LINE ? text.length : afterSpace;
    }
    unfinished = text.slice(end);
    if (end > 0) yield clean(text.slice(0, end));
  }
  unfinished += decoder.end();
  if (unfinished !== "") yield clean(unfinished);
}
