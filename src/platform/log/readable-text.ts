import { StringDecoder } from "node:string_decoder";

// This file removes terminal escape sequences (colours, links and cursor movements) from build logs. They come in two
// forms. Intact sequences still have their escape byte. In a log that came in a manifest, which cannot hold control
// characters, the escape and bell bytes have been replaced with `?` (by bbot) or U+FFFD (by our agent). No pattern here
// reads past the start of the next sequence, so the work is linear in the length of the text.

const ESCAPE = "\\x1b";
const BELL = "\\x07";
/**
 * Matches an intact control sequence (such as a colour), operating system command (such as a link) or short sequence.
 */
const INTACT = new RegExp(
  String.raw`${ESCAPE}(?:\[[0-?]*[ -/]*[@-~]|\][^${BELL}${ESCAPE}]*(?:${BELL}|${ESCAPE}\\)|[ -/]*[0-~])`,
  "g",
);

/** Matches the start or end of a replaced OSC 8 link. A `?` that starts the address's query is not its terminator. */
const REPLACED_LINK = /\?\]8;[\w=:.-]*;(?:[^\s?]+(?:\?\w+=[^\s?]*)?)?\?\\?|\ufffd\]8;[\w=:.-]*;[^\s\ufffd]*\ufffd\\?/g;
/** Matches a replaced colour, erasure or cursor movement, with the `(B` that `tput sgr0` writes before its reset. */
const REPLACED_CODE = String.raw`(?:[?\ufffd]\(B)?[?\ufffd]\[(?:(?:\d[\d;:]{0,60})?m|[0-2]?K|\d{1,3}[A-GJ]|\?25[hl])`;
const REPLACED_CODES = new RegExp(REPLACED_CODE, "g");
const CODES_AND_BRACKETS = new RegExp(String.raw`${REPLACED_CODE}|[[\]]`, "g");
/** Matches text such as the `?[mn]` in `colou?[mn]`, which is part of a regular expression and not a replaced code. */
const LIKE_A_SET = /(?<![?\ufffd]\[[\d;]{0,20}[mK])[?\ufffd]\[[mK][\w-]{1,40}\]/y;

const MAY_NEED_CLEANING = new RegExp(String.raw`[${ESCAPE}\r]|[?\ufffd][[\]]`);
const LONGEST_LINE = 64 * 1024;

/**
 * Whether a line has a real replaced code. A code never closes its `[`, whereas ordinary text such as `x?[0m]` does.
 */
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

/** Returns what a progress display that overwrites its line with CR shows in the end. */
function lastState(line: string): string {
  const states = line.split("\r");
  return states.findLast((state) => state.trim() !== "") ?? states[0] ?? "";
}

/** Cleans a line that came straight from a program. Its escape bytes are intact, so nothing has to be guessed. */
export const plainLine = (line: string): string => lastState(line.replace(INTACT, ""));

/** Cleans a line of a stored log, which may have both forms of escape sequence. */
export function readableLine(line: string): string {
  return MAY_NEED_CLEANING.test(line) ? lastState(withoutReplacedCodes(line.replace(INTACT, ""))) : line;
}

/** Applies `readableLine` to each line of a UTF-8 stream, in constant memory. */
export async function* readableText(chunks: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
  const decoder = new StringDecoder();
  const clean = (text: string): Buffer =>
    Buffer.from(MAY_NEED_CLEANING.test(text) ? text.split("\n").map(readableLine).join("\n") : text);
  let unfinished = "";
  for await (const chunk of chunks) {
    const text = unfinished + decoder.write(chunk);
    let end = text.lastIndexOf("\n") + 1;
    // A very long line is processed in pieces. It is cut at a space, which cannot be inside a colour or link sequence.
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
