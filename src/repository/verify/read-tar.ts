import { createReadStream } from "node:fs";
import { Readable } from "node:stream";
import tar from "tar-stream";
import { decompress } from "../../archive/decompress.js";
import { ArchiveError, type Entry } from "../../archive/entry.js";

const TYPES: Readonly<Record<string, Entry["type"]>> = {
  file: "file",
  directory: "directory",
  symlink: "symlink",
  link: "hardlink",
};

/** Calls `visit` for each entry of a tar archive. Content that it leaves unread is skipped. */
export async function readTar(
  file: string,
  visit: (entry: Entry, content: AsyncIterable<Uint8Array>) => Promise<void>,
): Promise<void> {
  const parser = tar.extract();
  const input = Readable.from(decompress(createReadStream(file)), { objectMode: false });
  input.on("error", (error) => parser.destroy(error)).pipe(parser);
  try {
    for await (const content of parser) {
      const { name, type, mode = 0, size = 0, linkname } = content.header;
      await visit(
        { name, type: TYPES[type ?? ""] ?? "special", mode, modified: 0, size, target: linkname ?? undefined },
        content as AsyncIterable<Uint8Array>,
      );
      content.resume();
    }
  } catch (error) {
    throw error instanceof ArchiveError ? error : new ArchiveError("broken", "not a whole tar archive");
  } finally {
    input.destroy();
  }
}
