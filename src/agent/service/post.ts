import { randomUUID } from "node:crypto";
import { once } from "node:events";
import { createReadStream } from "node:fs";
import { stat } from "node:fs/promises";
import http from "node:http";
import https from "node:https";
import path from "node:path";
import { Readable } from "node:stream";

// Node's fetch would hold a whole upload in memory.

/** Past this size the server is asked first, so that a refusal is heard rather than lost in a cut connection. */
const ASK_FIRST_BYTES = 1024 * 1024;
const ASK_MILLISECONDS = 3000;
const MAX_ANSWER_BYTES = 16 * 1024 * 1024;

export interface Body {
  readonly type: string;
  readonly size: number;
  chunks(): Iterable<Buffer> | AsyncIterable<Buffer>;
}

export interface Answer {
  readonly status: number;
  readonly headers: http.IncomingHttpHeaders;
  readonly text: string;
}

export function manifestBody(text: string): Body {
  const bytes = Buffer.from(text);
  return { type: "text/manifest", size: bytes.length, chunks: () => [bytes] };
}

/** A form with these fields, and then `file` as the field `fileField`. */
export async function formBody(
  fields: Readonly<Record<string, string>>,
  fileField: string,
  file: string,
): Promise<Body> {
  const boundary = randomUUID();
  const part = (disposition: string): string => `--${boundary}\r\nContent-Disposition: form-data; ${disposition}\r\n`;
  const values = Object.entries(fields).map(([name, value]) => `${part(`name="${name}"`)}\r\n${value}\r\n`);
  const filePart = part(`name="${fileField}"; filename="${encodeURIComponent(path.basename(file))}"`);
  const head = Buffer.from(`${values.join("")}${filePart}Content-Type: application/octet-stream\r\n\r\n`);
  const tail = Buffer.from(`\r\n--${boundary}--\r\n`);
  return {
    type: `multipart/form-data; boundary=${boundary}`,
    size: head.length + (await stat(file)).size + tail.length,
    async *chunks() {
      yield head;
      yield* createReadStream(file);
      yield tail;
    },
  };
}

async function readAnswer(response: http.IncomingMessage): Promise<Answer> {
  const chunks: Buffer[] = [];
  let size = 0;
  for await (const chunk of response) {
    size += chunk.length;
    if (size > MAX_ANSWER_BYTES) throw new Error(`the answer is larger than ${MAX_ANSWER_BYTES} bytes`);
    chunks.push(chunk);
  }
  return { status: response.statusCode ?? 0, headers: response.headers, text: Buffer.concat(chunks).toString() };
}

/** Sends one request on a connection of its own, and follows no redirect. */
export async function post(
  url: URL,
  body: Body,
  headers: http.OutgoingHttpHeaders,
  signal: AbortSignal,
): Promise<Answer> {
  const asksFirst = body.size > ASK_FIRST_BYTES;
  const request = (url.protocol === "https:" ? https : http).request(url, {
    method: "POST",
    agent: false,
    headers: {
      ...headers,
      "content-type": body.type,
      "content-length": body.size,
      ...(asksFirst && { expect: "100-continue" }),
    },
    signal,
  });
  request.on("error", () => undefined);
  let source: Readable | undefined;
  const send = (): void => {
    if (source) return;
    source = Readable.from(body.chunks(), { objectMode: false });
    source.on("error", (error) => request.destroy(error)).pipe(request);
  };
  // Some proxies never answer the question.
  const timer = setTimeout(send, asksFirst ? ASK_MILLISECONDS : 0);
  request.on("continue", send);
  try {
    return await readAnswer((await once(request, "response"))[0]);
  } finally {
    clearTimeout(timer);
    source?.destroy();
    request.destroy();
  }
}
