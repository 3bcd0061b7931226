import { randomUUID } from "node:crypto";
import { messageOf } from "../../platform/errors/message.js";
import { UserError } from "../../platform/errors/user-error.js";
import type { SelectedFile } from "../files/select-files.js";
import { writeZip } from "../files/write-zip.js";
import type { BuildMetadata } from "../protocol.js";
import type { ServerConnection } from "./connection.js";

/** Over a Unix socket, compressing small files only costs time. Larger trees are compressed to fit the upload limit. */
const PLAIN_BYTES = 16 * 1024 * 1024;

async function* formOf(
  boundary: string,
  metadata: BuildMetadata,
  archive: AsyncIterable<Buffer>,
): AsyncGenerator<Buffer> {
  const head = (disposition: string, type: string): string =>
    `--${boundary}\r\nContent-Disposition: form-data; ${disposition}\r\nContent-Type: ${type}\r\n\r\n`;
  yield Buffer.from(`${head('name="metadata"', "application/json")}${JSON.stringify(metadata)}\r\n`);
  yield Buffer.from(head('name="source"; filename="source.zip"', "application/zip"));
  try {
    yield* archive;
  } catch (error) {
    throw new UserError(`unable to pack the sources: ${messageOf(error)}`);
  }
  yield Buffer.from(`\r\n--${boundary}--\r\n`);
}

/** Sends the sources while it packs them, and resolves to the stream of events. */
export function startBuild(
  connection: ServerConnection,
  metadata: BuildMetadata,
  files: readonly SelectedFile[],
): Promise<AsyncIterable<Buffer>> {
  const boundary = randomUUID();
  const bytes = files.reduce((sum, { status }) => sum + status.size, 0);
  const archive = writeZip(files, { deflateSmall: !connection.isLocal || bytes > PLAIN_BYTES });
  return connection.send("/v1/builds", {
    method: "POST",
    headers: { "content-type": `multipart/form-data; boundary=${boundary}` },
    body: formOf(boundary, metadata, archive),
  });
}
