import { randomBytes } from "node:crypto";
import fs from "node:fs";
import path from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { expect, test } from "vitest";
import { CachedSources } from "../../src/agent/cache/sources.js";
import { CacheStore } from "../../src/agent/cache/store.js";
import { Log } from "../../src/platform/log/log.js";
import { serve } from "../platform/net/serve.js";
import { needs } from "../support/needs.js";
import { scratchDirectory } from "../support/scratch.js";
import { gitServer, packageFiles, sendStatic } from "./git-server.js";
import { LFS_ATTRIBUTES, lfsServer } from "./lfs-server.js";
import { pkgFiles } from "./pkg-repository.js";
import { fetchPackage, open } from "./support.js";

const LOGIN = "user:secret";
const withLogin = (url, login = LOGIN) => url.replace("//", `//${login}@`);

/** An agent's store, from which `read` fetches one file of a repository's first package as a new build would. */
async function openCache(server, maxBytes = 50_000_000, directory = scratchDirectory()) {
  const store = await CacheStore.open(directory, maxBytes, new Log(() => {}));
  const running = new Map();
  const files = () => fs.readdirSync(`${directory}/sources`).map((name) => `${directory}/sources/${name}`);
  const read = async (location, file, mayWrite = true) => {
    const cache = new CachedSources(store, running, mayWrite);
    const { packages } = await open(server, location, { cache });
    return { text: fs.readFileSync(path.join(await fetchPackage(packages[0]), file), "utf8"), used: [...cache.used] };
  };
  return { directory, files, read };
}

/** A git server that needs `LOGIN`, and counts the bytes that it sends. */
async function privateGit(context, protocol = "smart") {
  needs(context, "git");
  let sent = 0;
  const intercept = (request, response) => {
    if (request.headers.authorization !== `Basic ${btoa(LOGIN)}`) {
      return response.writeHead(401, { "www-authenticate": "Basic" }).end();
    }
    const before = request.socket.bytesWritten;
    const { socket } = request;
    response.on("finish", () => (sent += socket.bytesWritten - before));
    return false;
  };
  const server = await gitServer({ protocol, intercept });
  const repository = server.repository("hello.git");
  const first = repository.commit({ ...packageFiles("hello", "1.0.0"), large: randomBytes(LARGE), word: "one" });
  /** How many times the large file has been sent. */
  const downloads = () => Math.floor(sent / LARGE);
  return { server, repository, first, downloads, url: withLogin(repository.url), ...(await openCache(server)) };
}
const LARGE = 300_000;

test("builds that start together fetch a commit once, and the next commit brings only its changes", async (context) => {
  const { repository, first, downloads, url, read } = await privateGit(context);

  const together = await Promise.all([1, 2, 3].map(() => read(`${url}#main`, "word")));
  repository.commit({ word: "two" });

  expect(together.map(({ text }) => text)).toEqual(["one", "one", "one"]);
  expect(together.flatMap(({ used }) => used)).toEqual([repository.url, repository.url]);
  expect(await read(`${url}#main`, "word")).toEqual({ text: "two", used: [repository.url] });
  expect((await read(`${url}#${first}`, "word")).text).toBe("one");
  expect(downloads()).toBe(1);
});

test("a cached commit is given only to a request that the server would give it to", async (context) => {
  const { server, repository, first, url, read } = await privateGit(context);
  const second = repository.commit({ word: "two" });
  await read(`${url}#main`, "word");

  for (const refused of [repository.url, withLogin(repository.url, "user:guess")]) {
    await expect(read(`${refused}#${second}`, "word")).rejects.toThrow("needs credentials");
  }
  const other = server.repository("other.git");
  other.commit(packageFiles("other", "1.0.0"));
  await expect(read(`${withLogin(other.url)}#${second}`, "word")).rejects.toThrow("has no commit");

  repository.git("reset", "--hard", first);
  repository.git("reflog", "expire", "--expire=now", "--all");
  repository.git("gc", "--quiet", "--prune=now");
  await expect(read(`${url}#${second}`, "word")).rejects.toThrow("has no commit");
  expect((await read(`${url}#main`, "word")).text).toBe("one");
});

test.for(["old", "dumb"])("a server of the %s protocol still gives any commit", async (protocol, context) => {
  const { repository, first, url, read } = await privateGit(context, protocol);
  for (const word of ["two", "three"]) {
    repository.commit({ word });
    repository.git("update-server-info");
    expect((await read(`${url}#main`, "word")).text).toBe(word);
    expect((await read(`${url}#${first}`, "word")).text).toBe("one");
  }
});

test("a commit is fetched again if any of its cached files is damaged or gone", async (context) => {
  const { downloads, url, read, files } = await privateGit(context);
  await read(`${url}#main`, "word");
  const cut = (file) => fs.truncateSync(file, fs.statSync(file).size - 9);

  for (const spoil of [cut, fs.rmSync]) {
    for (const file of files()) {
      const before = downloads();
      spoil(file);
      expect(await read(`${url}#main`, "word")).toEqual({ text: "one", used: [] });
      expect(downloads()).toBe(before + 1);
    }
  }
  expect(files()).toHaveLength(3);
});

async function pkgServer(...packages) {
  const root = scratchDirectory(await pkgFiles(packages));
  const server = await serve((request, response) => {
    const isRefused = request.url.endsWith(".gz") && request.headers.authorization !== `Basic ${btoa(LOGIN)}`;
    return isRefused ? response.writeHead(403).end() : sendStatic(root, request, response);
  });
  const downloads = () => server.requests.filter(({ url }) => url.endsWith(".gz")).length;
  return { server, downloads, url: withLogin(`${server.url}/1`) };
}

test("an archive is downloaded once for each login, and again if its copy is damaged", async () => {
  const { server, downloads, url } = await pkgServer("hello/1.0.0");
  const { directory, files, read } = await openCache(server);

  await read(url, "manifest", false);
  const { text } = await read(url, "manifest");
  const restarted = await openCache(server, 50_000_000, directory);
  expect(await restarted.read(url, "manifest")).toEqual({ text, used: [`${server.url}/1`] });
  expect(downloads()).toBe(2);

  fs.appendFileSync(files()[0], "more");
  expect(await read(url, "manifest")).toEqual({ text, used: [] });
  await expect(read(`${server.url}/1`, "manifest")).rejects.toThrow("403");
});

test("the files that were used longest ago make room, also when the limit is lowered", async () => {
  const { server, url } = await pkgServer("hello/1.0.0");
  const { directory, files, read } = await openCache(server, 2 * 16 * 1024);
  const isCached = async (name) => (await read(`${url}?${name}`, "manifest")).used.length > 0;

  const answers = [];
  for (const name of "abacab") answers.push(await isCached(name));

  expect(answers).toEqual([false, false, true, false, true, false]);
  expect(files()).toHaveLength(2);
  await openCache(server, 0, directory);
  expect(files()).toEqual([]);
});

test("a Git LFS file is downloaded once, but the server is asked for it each time", async (context) => {
  needs(context, "git");
  const server = await lfsServer();
  const repository = server.repository("hello.git");
  repository.commit({ ...packageFiles("hello", "1.0.0"), ...LFS_ATTRIBUTES, "a.bin": server.store("content") });
  const { read } = await openCache(server);

  for (const _round of [1, 2]) expect((await read(`${repository.url}#main`, "a.bin")).text).toBe("content");

  expect(server.requests.filter(({ url }) => url.startsWith("/objects/"))).toHaveLength(1);
  server.objects.clear();
  await expect(read(`${repository.url}#main`, "a.bin")).rejects.toThrow("No such object");
});

test("the time between fetches does not count towards their limit", async () => {
  const { server, url } = await pkgServer("hello/1.0.0");
  const { packages } = await open(server, url, { timeoutSeconds: 3 });
  await sleep(3100);
  expect(fs.readdirSync(await fetchPackage(packages[0]))).toContain("manifest");
});
