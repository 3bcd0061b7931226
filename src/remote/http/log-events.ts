import { isUtf8 } from "node:buffer";

/** A longer line is sent in pieces, so that a build cannot make the server buffer without limit. */
const MAX_LINE_BYTES = 64 * 1024;

/** In server-sent events a carriage return ends a field, so the text after one goes into a new `data` field. */
function lineEvent(line: Buffer, nextOffset: number): string {
  const fields = line.toString().replace(/\r$/, "").replaceAll("\r", "\ndata: ");
  return `id: ${nextOffset}\ndata: ${fields}\n\n`;
}

/** The length of `bytes` without a character that is cut off at the end. */
function wholeCharacters(bytes: Buffer): number {
  const cut = [0, 1, 2, 3].find((count) => isUtf8(bytes.subarray(0, bytes.length - count)));
  return bytes.length - (cut ?? 0);
}

/** Turns a log into one server-sent event for each line. An event's id is the offset at which the next line begins. */
export async function* logEvents(chunks: AsyncIterable<Buffer>, startOffset: number): AsyncGenerator<string> {
  let offset = startOffset;
  let pending: Buffer = Buffer.alloc(0);
  const take = (length: number, terminator: number): string => {
    const line = pending.subarray(0, length);
    pending = pending.subarray(length + terminator);
    offset += length + terminator;
    return lineEvent(line, offset);
  };
  for await (const chunk of chunks) {
    pending = Buffer.concat([pending, chunk]);
    let events = "";
    for (let end = pending.indexOf("\n"); end >= 0; end = pending.indexOf("\n")) events += take(end, 1);
    if (pending.length > MAX_LINE_BYTES) events += take(wholeCharacters(pending), 0);
    if (events) yield events;
  }
  if (pending.length > 0) yield take(pending.length, 0);
}
