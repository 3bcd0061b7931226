import { once } from "node:events";
import fs from "node:fs";
import http from "node:http";
import { execa } from "execa";
import { expect, onTestFinished, test } from "vitest";
import { parseManifestList } from "../../src/manifest/parse.js";
import { PROJECT } from "../support/brep.js";
import { needs } from "../support/needs.js";
import { writeFiles } from "../support/scratch.js";
import { createSite, startSite } from "../support/site.js";
import { IDENTITY, openHere, PUBLISH, packageOf, run, submit } from "./support.js";

const bytesOf = async (reply) => Buffer.from(await reply.arrayBuffer());

test("files come with an ETag that changes when they do", async () => {
  const site = await startSite({ ...PUBLISH, root: "/pkg/" });
  const first = await site.fetch("1/packages.manifest");
  const headers = { "if-none-match": `"other", W/${first.headers.get("etag")}` };
  expect(first.headers.get("cache-control")).toBe("no-cache");
  expect((await site.fetch("1/packages.manifest", { headers })).status).toBe(304);

  await submit(site, "foo/1.0.0");
  const second = await site.fetch("1/packages.manifest", { headers });
  expect(await second.text()).toContain("name: foo");
  expect((await site.fetch("1/", { redirect: "manual" })).headers.get("location")).toBe("/pkg/?about");
});

test("ranges", async () => {
  const site = await startSite(PUBLISH);
  const archive = await packageOf("libc++/+2-1.0.0+1");
  const { bytes, file } = archive;
  await submit(site, archive);
  const get = (headers, method = "GET") => site.fetch(`1/libc++/${file}`, { headers, method });
  const head = await get({}, "HEAD");
  expect(Object.fromEntries(head.headers)).toMatchObject({
    "content-length": String(bytes.length),
    "accept-ranges": "bytes",
  });

  const cases = [
    [{ range: "bytes=10-19" }, 206, bytes.subarray(10, 20), `bytes 10-19/${bytes.length}`],
    [{ range: "bytes=-1" }, 206, bytes.subarray(-1), `bytes ${bytes.length - 1}-${bytes.length - 1}/${bytes.length}`],
    [
      { range: "bytes=5-", "if-range": head.headers.get("etag") },
      206,
      bytes.subarray(5),
      `bytes 5-${bytes.length - 1}/${bytes.length}`,
    ],
    [{ range: "bytes=5-", "if-range": '"stale"' }, 200, bytes, null],
    [{ range: "bytes=0-1,5-6" }, 200, bytes, null],
    [{ range: "lines=1-2" }, 200, bytes, null],
    [{ range: "bytes=99999-" }, 416, Buffer.alloc(0), `bytes */${bytes.length}`],
  ];
  for (const [headers, ...expected] of cases) {
    const reply = await get(headers);
    expect([reply.status, await bytesOf(reply), reply.headers.get("content-range")], headers.range).toEqual(expected);
  }
  expect(await bytesOf(await site.fetch(`1/libc%2B%2B/${encodeURIComponent(file)}`))).toEqual(bytes);
});

test("nothing but the repository's files is served", async () => {
  const site = await startSite(PUBLISH);
  await submit(site, "foo/1.0.0");
  writeFiles(site.path("repository/1"), { ".hidden": "x" });
  const targets = [
    "../index/current/records.jsonl",
    "%2e%2e/index/current/records.jsonl",
    "foo%2f..%2f..%2f..%2fbrep.conf",
  ];
  targets.push(".hidden", "foo", "foo/", "foo/none", "packages.manifest/x", "a%00b", "x".repeat(300));

  for (const path of [...targets.map((target) => `/1/${target}`), "/@team/1/packages.manifest"]) {
    const [reply] = await once(http.get({ host: "127.0.0.1", port: site.server.port, path }), "response");
    expect(reply.resume().statusCode, path).toBe(404);
  }
});

test("reading can need a token", async () => {
  const site = await startSite({ ...PUBLISH, "require-token": "read" });
  const token = (await run(site, "token", "create", "reader", "--scope", "read")).trim();
  await submit(site, "foo/1.0.0");

  for (const file of ["packages.manifest", "foo/foo-1.0.0.tar.gz"]) {
    expect((await site.fetch(`1/${file}`)).status).toBe(401);
    const reply = await site.fetch(`1/${file}`, { headers: { authorization: `Basic ${btoa(`any:${token}`)}` } });
    expect([reply.status, reply.headers.get("cache-control")]).toEqual([200, "private, no-cache"]);
  }
});

test("an index that is read during publishes is whole", async () => {
  const site = await startSite(PUBLISH);
  let isDone = false;
  const read = async () => {
    for (let seen = 0; !isDone; ) {
      const [, ...entries] = parseManifestList(await (await site.fetch("1/packages.manifest")).text());
      expect(entries.length).toBeGreaterThanOrEqual(seen);
      expect(entries.every((entry) => /^[\da-f]{64}$/.test(entry.at(-1)[1]))).toBe(true);
      seen = entries.length;
    }
  };
  const write = async () => {
    for (let minor = 0; minor < 25; minor++) await submit(site, `foo/1.${minor}.0`);
    isDone = true;
  };
  await Promise.all([read(), read(), write()]);
});

test("nginx serves the directory as the manual says", async (context) => {
  needs(context, "nginx", "curl");
  const site = createSite({ ...PUBLISH, host: "https://example.org", "repository-section": "*=stable" });
  await run(site, "repo", "key", ...IDENTITY);
  const [, block] = /```nginx\n(.*?)```/s.exec(
    fs.readFileSync(`${PROJECT}/docs/operators/repository-files.md`, "utf8"),
  );
  const server = `server { listen unix:${site.path("socket")}; ${block.replace("/var/lib/brep", site.directory)} }`;
  const temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map((use) => `${use}_temp_path ${use};`);
  const main = `daemon off; master_process off; pid pid; events {} http { access_log off; ${temporary.join(" ")} ${server} }`;
  fs.writeFileSync(site.path("nginx.conf"), main);
  const nginx = execa("nginx", ["-p", site.directory, "-e", "stderr", "-c", "nginx.conf"], { reject: false });
  onTestFinished(async () => void (nginx.kill() && (await nginx)));
  await expect.poll(() => fs.existsSync(site.path("socket"))).toBe(true);
  const curl = ["-sSf", "--noproxy", "*", "--unix-socket", site.path("socket")];
  const get = (file) =>
    execa("curl", [...curl, `http://localhost/${file}`], { encoding: "buffer", stripFinalNewline: false });

  await openHere(site).publish("foo/1.0.0+1");
  for (const file of ["repositories.manifest", "packages.manifest", "signature.manifest", "foo/foo-1.0.0+1.tar.gz"]) {
    expect(Buffer.from((await get(`1/stable/${file}`)).stdout)).toEqual(
      fs.readFileSync(site.path("repository/1/stable", file)),
    );
  }
  await expect(get("index/current/records.jsonl")).rejects.toThrow("404");
});
