import { createWriteStream } from "node:fs";
import { rm } from "node:fs/promises";
import path from "node:path";
import { pipeline } from "node:stream/promises";
import { allFinished, flushPath } from "../../../fsops/durable.js";
import { UserError } from "../../../platform/errors/user-error.js";
import type { SelectedFile } from "../../files/select-files.js";
import { writeZip } from "../../files/write-zip.js";
import type { ResultFile } from "../../queue/job.js";

export const ARTIFACTS = "artifacts.zip";

/** Writes the archive into the job's directory, whole or not at all. */
export async function storeArtifacts(
  files: readonly SelectedFile[],
  directory: string,
  signal: AbortSignal,
  maxBytes = Infinity,
): Promise<ResultFile> {
  const file = path.join(directory, ARTIFACTS);
  let size = 0;
  async function* capped(): AsyncGenerator<Buffer> {
    for await (const chunk of writeZip(files)) {
      size += chunk.length;
      if (size > maxBytes) throw new UserError(`they exceed artifacts.max_bytes (${maxBytes} bytes)`);
      yield chunk;
    }
  }
  const output = createWriteStream(file, { mode: 0o600 });
  try {
    await pipeline(capped, output, { signal });
    await allFinished([flushPath(file), flushPath(directory)]);
  } catch (error) {
    // Close the stream first: if it is still opening the file, it would create the file again after its removal.
    if (!output.closed) await new Promise((resolve) => output.close(resolve));
    await rm(file, { force: true });
    throw error;
  }
  return { name: ARTIFACTS, mode: 0o644, size, stored: ARTIFACTS };
}
