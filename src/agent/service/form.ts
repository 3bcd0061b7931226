import { randomUUID } from "node:crypto";
import { createReadStream } from "node:fs";
import { stat } from "node:fs/promises";
import path from "node:path";
import type { RequestOptions } from "../../platform/net/request.js";

export type Content = Pick<RequestOptions, "headers" | "body">;

/** Makes a multipart form of `fields`, followed by `file` as `fileField`. The file is streamed as it is sent. */
export async function formWithFile(
  fields: Readonly<Record<string, string>>,
  fileField: string,
  file: string,
): Promise<Content> {
  const boundary = randomUUID();
  const part = (disposition: string): string => `--${boundary}\r\nContent-Disposition: form-data; ${disposition}\r\n`;
  const values = Object.entries(fields).map(([name, value]) => `${part(`name="${name}"`)}\r\n${value}\r\n`);
  const filePart = part(`name="${fileField}"; filename="${encodeURIComponent(path.basename(file))}"`);
  const head = Buffer.from(`${values.join("")}${filePart}Content-Type: application/octet-stream\r\n\r\n`);
  const tail = Buffer.from(`\r\n--${boundary}--\r\n`);
  async function* chunks(): AsyncGenerator<Buffer> {
    yield head;
    yield* createReadStream(file);
    yield tail;
  }
  // With the length stated, a server can refuse an upload that is too large before it has all been sent.
  const size = head.length + (await stat(file)).size + tail.length;
  return {
    headers: { "content-type": `multipart/form-data; boundary=${boundary}`, "content-length": String(size) },
    body: chunks(),
  };
}
