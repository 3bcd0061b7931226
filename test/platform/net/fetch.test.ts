import { createHash } from "node:crypto";
import fs from "node:fs";
import { buffer, text } from "node:stream/consumers";
import { setTimeout as delay } from "node:timers/promises";
import { expect, test } from "vitest";
import { AllowList } from "../../../src/platform/net/allow-list.js";
import { fetchChunks, fetchToFile } from "../../../src/platform/net/fetch.js";
import { scratchDirectory } from "../../support/scratch.js";
import { serve } from "./serve.js";

const fetchBuffer = (url, options) => buffer(fetchChunks(url, options));

const allowing = (entries, more = {}) => ({
  allowList: new AllowList(entries),
  maxBytes: 100,
  timeoutSeconds: 60,
  ...more,
});
const redirectTo = (location) => (_, response) => response.writeHead(302, { location }).end();
const hello = (_, response) => response.end("hello");

test("checks each redirect, and keeps headers from another origin", async () => {
  const second = await serve(hello);
  const first = await serve(redirectTo(`${second.url}/b`));
  await expect(fetchBuffer(first.url, allowing([first.host]))).rejects.toThrow(
    `${second.url}/b is not on the allow-list`,
  );
  expect(second.requests).toEqual([]);

  const options = allowing([first.host, second.host], { headers: { authorization: "secret" } });
  expect(String(await fetchBuffer(first.url, options))).toBe("hello");
  expect([first, second].map(({ requests }) => requests.at(-1).headers.authorization)).toEqual(["secret", undefined]);
});

test("refuses a name that resolves to loopback, unless listed; then connects to the address that it checked", async () => {
  const { port, requests } = await serve(hello);
  let lookups = 0;
  const resolver = async () => {
    lookups++;
    return ["127.0.0.1"];
  };
  const url = `http://pinned.invalid:${port}/`;
  await expect(fetchBuffer(url, allowing(["*"], { resolver }))).rejects.toThrow(/address is loopback, private or/);
  expect(requests).toEqual([]);
  expect(String(await fetchBuffer(url, allowing(["*", "127.0.0.1"], { resolver })))).toBe("hello");
  expect(lookups).toBe(2);
  expect(requests[0].headers.host).toBe(`pinned.invalid:${port}`);
});

test.for([
  { error: /HTTP status 404/, handle: (_, response) => response.writeHead(404).end() },
  { error: /more than 10 redirects/, handle: redirectTo("/") },
  { error: /not an HTTP location/, handle: redirectTo("file:///nowhere") },
  { error: /larger than 100 bytes/, handle: (_, response) => response.end("x".repeat(101)) },
  { error: /larger than 100 bytes/, handle: (_, response) => response.write("x".repeat(101)) },
  { error: /did not finish in 0.2 seconds/, handle: (_, response) => response.write("x"), timeoutSeconds: 0.2 },
  { error: /did not finish in 0.2 seconds/, handle: () => undefined, timeoutSeconds: 0.2 },
  { error: /closed early/, handle: (_, response) => response.write("x", () => response.destroy()) },
  { error: /checksum mismatch/, handle: hello, sha256: "0".repeat(64) },
])("fails with $error and leaves no file", async ({ error, handle, ...more }) => {
  const { url, host } = await serve(handle);
  const directory = scratchDirectory();
  await expect(fetchToFile(url, `${directory}/file`, allowing([host], more))).rejects.toThrow(error);
  expect(fs.readdirSync(directory)).toEqual([]);
});

test("downloads to a file with its checksum", async () => {
  const { url, host } = await serve(hello);
  const file = `${scratchDirectory()}/file`;
  const sha256 = createHash("sha256").update("hello").digest("hex");
  expect(await fetchToFile(url, file, allowing([host], { sha256 }))).toEqual({ sha256, size: 5 });
  expect(fs.readFileSync(file, "utf8")).toBe("hello");
});

test("can be stopped", async () => {
  const stop = new AbortController();
  const { url, host } = await serve(() => stop.abort(new Error("no longer wanted")));
  await expect(fetchBuffer(url, allowing([host], { signal: stop.signal }))).rejects.toThrow("no longer wanted");
});

test.for([
  { status: 307, second: "POST question" },
  { status: 303, second: "GET " },
])("after a $status, a POST goes on as $second", async ({ status, second }) => {
  const { url, host } = await serve(async (request, response) => {
    if (request.url === "/") response.writeHead(status, { location: "/moved" }).end();
    else response.end(`${request.method} ${await text(request)}, ${request.headers.accept}`);
  });
  const options = allowing([host], { method: "POST", body: "question", headers: { Accept: "text/plain" } });
  expect(String(await fetchBuffer(url, options))).toBe(`${second}, text/plain`);
});

test.for([{}, { "content-length": 300_000 }])(
  "a slow reader gets all of a body whose server then closes the connection, with the headers %o",
  async (headers) => {
    const { url, host } = await serve((_, response) => {
      response.useChunkedEncodingByDefault = false;
      response.writeHead(200, { ...headers, connection: "close" }).end(Buffer.alloc(300_000));
    });
    let size = 0;
    for await (const chunk of fetchChunks(url, allowing([host], { maxBytes: 300_000 }))) {
      size += chunk.length;
      await delay(20);
    }
    expect(size).toBe(300_000);
  },
);
