import type { Extracted, ExtractOptions } from "./entry.js";
import { readTar, type TarSource } from "./read-tar.js";
import { TreeWriter } from "./tree-writer.js";

/**
 * Unpacks a tar archive, plain or compressed, from a file or a stream into `root`. Set-id bits and owners are dropped.
 * After a failure, `root` holds the entries that came before it.
 */
export async function extractTar(source: TarSource, root: string, options: ExtractOptions): Promise<Extracted> {
  const writer = new TreeWriter(root, options);
  await readTar(source, (entry, content) => writer.add(entry, content), options);
  return writer.finish();
}
