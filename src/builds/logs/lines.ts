import { StringDecoder } from "node:string_decoder";

/** Yields the complete lines of each chunk. A line beyond `longest` characters may be cut short, to bound memory. */
export async function* linesOf(chunks: AsyncIterable<Buffer>, longest = 1024 * 1024): AsyncGenerator<string[]> {
  const decoder = new StringDecoder("utf8");
  let unfinished = "";
  for await (const chunk of chunks) {
    const lines = (unfinished + decoder.write(chunk)).split("\n");
    unfinished = (lines.pop() ?? "").slice(0, longest);
    yield lines;
  }
  unfinished += decoder.end();
  if (unfinished !== "") yield [unfinished];
}
