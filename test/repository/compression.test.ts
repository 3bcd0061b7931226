import { randomBytes } from "node:crypto";
import { once } from "node:events";
import fs from "node:fs";
import http from "node:http";
import { buffer } from "node:stream/consumers";
import { gunzipSync } from "node:zlib";
import { expect, onTestFinished, test } from "vitest";
import { GzipCache } from "../../src/platform/http/gzip-cache.js";
import { scratchDirectory } from "../support/scratch.js";
import { startSite } from "../support/site.js";
import { PUBLISH, packageOf, submit } from "./support.js";

const GZIP = { "accept-encoding": "gzip" };

/** Unlike `fetch`, this adds no header and does not decompress. */
async function get(site, headers = {}, { method = "GET", path = "/1/packages.manifest" } = {}) {
  const request = http.request({ host: "127.0.0.1", port: site.server.port, path, method, headers });
  const [reply] = await once(request.end(), "response");
  return { status: reply.statusCode, headers: reply.headers, body: await buffer(reply) };
}

async function siteWithIndex() {
  const site = await startSite(PUBLISH);
  await submit(site, packageOf("foo/1.0.0", `description: ${"A long tale. ".repeat(100)}`));
  return { site, index: () => fs.readFileSync(site.path("repository/1/packages.manifest")) };
}

test("the index is compressed for the clients that accept it, and archives never", async () => {
  const { site, index } = await siteWithIndex();
  const accepted = { gzip: true, "br, GZIP;q=0.5": true, "*": true, "gzip;q=0": false, br: false, identity: false };
  for (const agent of ["curl/8", "bpkg/0.18.0"]) {
    for (const [encodings, isCompressed] of [...Object.entries(accepted), [undefined, false]]) {
      const { headers, body } = await get(site, {
        "user-agent": agent,
        ...(encodings && { "accept-encoding": encodings }),
      });
      expect(headers["content-encoding"], encodings).toBe(isCompressed ? "gzip" : undefined);
      expect(headers).toMatchObject({ vary: "Accept-Encoding", "content-length": String(body.length) });
      expect(isCompressed ? gunzipSync(body) : body).toEqual(index());
    }
  }
  const [head, { body }] = [await get(site, GZIP, { method: "HEAD" }), await get(site, GZIP)];
  expect([head.headers["content-length"], head.body.length]).toEqual([String(body.length), 0]);
  expect(body.length).toBeLessThan(index().length / 2);
  const archive = await get(site, GZIP, { path: "/1/foo/foo-1.0.0.tar.gz" });
  expect([archive.status, archive.headers["content-encoding"]]).toEqual([200, undefined]);
});

test("each encoding has its own tag, which a publish ends", async () => {
  const { site, index } = await siteWithIndex();
  const [plain, compressed] = [(await get(site)).headers.etag, (await get(site, GZIP)).headers.etag];
  expect(await get(site, { ...GZIP, "if-none-match": compressed })).toMatchObject({
    status: 304,
    headers: { etag: compressed, vary: "Accept-Encoding", "cache-control": "no-cache" },
  });
  expect((await get(site, { "if-none-match": plain })).status).toBe(304);
  expect((await get(site, { "if-none-match": compressed })).status).toBe(200);

  await submit(site, "bar/1.0.0");
  expect(gunzipSync((await get(site, { ...GZIP, "if-none-match": compressed })).body)).toEqual(index());
});

test("a range counts the bytes of the index itself", async () => {
  const { site, index } = await siteWithIndex();
  const part = await get(site, { ...GZIP, range: "bytes=10-" });
  expect([part.status, part.headers["content-encoding"], part.body]).toEqual([206, undefined, index().subarray(10)]);
  // A download that began compressed cannot be continued with other bytes.
  const resumed = await get(site, { ...GZIP, range: "bytes=10-", "if-range": (await get(site, GZIP)).headers.etag });
  expect([resumed.status, resumed.body]).toEqual([200, index()]);
});

test("a date is trusted only once no other index can have it", async () => {
  const { site } = await siteWithIndex();
  const since = async () => ({ "if-modified-since": (await get(site)).headers["last-modified"] });
  const early = await since();
  await submit(site, "bar/1.0.0");
  expect((await get(site, early)).status).toBe(200);

  fs.utimesSync(site.path("repository/1/packages.manifest"), 1000, 1000);
  const settled = await since();
  expect(settled).toEqual({ "if-modified-since": "Thu, 01 Jan 1970 00:16:40 GMT" });
  expect((await get(site, settled)).status).toBe(304);
  expect((await get(site, { ...settled, "if-none-match": '"other"' })).status).toBe(200);
  await submit(site, "baz/1.0.0");
  expect((await get(site, settled)).status).toBe(200);
});

test("a large file is compressed once for all who ask, and a backlog of versions is turned away", async () => {
  const content = randomBytes(2 * 1024 * 1024);
  const file = `${scratchDirectory({ index: content })}/index`;
  const cache = new GzipCache();
  const handles = await Promise.all(Array.from({ length: 6 }, () => fs.promises.open(file)));
  onTestFinished(async () => void (await Promise.all(handles.map((handle) => handle.close()))));
  const ask = (version, index) => cache.get("index", version, handles[index], content.length);

  const [first, again, ...later] = ["1", "1", "2", "3", "4", "5"].map(ask);
  expect(again).toBe(first);
  expect(later.at(-1)).toBeUndefined();
  for (const copy of await Promise.all([first, later[0]])) expect(gunzipSync(copy).equals(content)).toBe(true);
  await Promise.all(later);
  expect(gunzipSync(await ask("5", 5)).equals(content)).toBe(true);
});
