import fs from "node:fs";
import { expect, test } from "vitest";
import { OUTSIDE, useProxy } from "../../platform/net/company.js";
import { serve } from "../../platform/net/serve.js";
import { needs } from "../../support/needs.js";
import { createSite, startSite } from "../../support/site.js";
import { fails, PUBLISH, packageOf, run, sha256, submit } from "../support.js";
import { download, MIRROR, read, refresh, sign, startMirror, startOrigin, statusOf } from "./support.js";

test("serves linked sections with the site's signature, and no link to a mirrored repository", async () => {
  const [origin, other] = [await startOrigin({ isSigned: true }), await startOrigin()];
  other.offer(["libother/1.0.0"]);
  origin.offer(["libold/1.0.0"], { section: "legacy" });
  const absolute = { role: "prerequisite", location: `${origin.url}/1/legacy`, trust: origin.identity.fingerprint };
  const outside = [`${other.url}/1/stable`, "../../third/1"].map((location) => ({ role: "prerequisite", location }));
  origin.offer(["libz/1.0.0"], { links: [absolute, ...outside] });
  origin.offer(["libz/1.1.0"], { section: "testing", links: [{ role: "complement", location: "../stable" }] });
  const settings = `: 1\n:\nrole: prerequisite\nlocation: ${origin.url}/1/testing\ntrust: ${origin.identity.fingerprint}\n`;
  const site = await startMirror(
    origin,
    { mirror: [origin.line("testing"), `other=${other.url}/1/stable`], root: "/team/" },
    { "repository/settings/repositories.manifest": settings },
  );
  const link = (role, target, trust = undefined) => ({ role, location: site.url + target, trust });
  expect((await read(site, "1")).links).toEqual([link("prerequisite", `${MIRROR}/testing`)]);
  expect(await read(site, `${MIRROR}/legacy`)).toEqual({ labels: ["libold/1.0.0"], links: [], fingerprint: undefined });
  expect(site.log).toContain("mirror up: its origin is signed, but it is served unsigned");

  // A new key takes effect without the origin.
  origin.goDown();
  const fingerprint = await sign(site);

  expect((await read(site, "1")).links).toEqual([link("prerequisite", `${MIRROR}/testing`, fingerprint)]);
  expect(await read(site, `${MIRROR}/testing`)).toEqual({
    labels: ["libz/1.1.0"],
    links: [link("complement", `${MIRROR}/stable`, fingerprint)],
    fingerprint,
  });
  expect((await read(site)).links).toEqual([
    link("prerequisite", `${MIRROR}/legacy`, fingerprint),
    link("prerequisite", "-/mirror/other/1/stable", fingerprint),
    { role: "prerequisite", location: `${origin.url}/third/1`, trust: undefined },
  ]);
  expect(await statusOf(site)).toMatchObject({ fingerprint, unmirrored: [`${origin.url}/third/1`] });
  await run(site, "repo", "verify");
});

test("two servers fetch an archive once for all who ask, and serve it when the origin is down", async () => {
  const origin = await startOrigin();
  origin.offer(["libz/1.0.0", "libunused/1.0.0"]);
  const site = await startMirror(origin, { "mirror-refresh": 1 });
  await site.start();
  const asked = site.servers.flatMap(({ url }) => Array(10).fill(`${url}${MIRROR}/stable/libz-1.0.0.tar.gz`));
  origin.before = () => new Promise((resolve) => setTimeout(resolve, 300, false));

  const texts = await Promise.all(asked.map(async (url) => (await fetch(url)).text()));

  expect(new Set(texts)).toEqual(new Set(["libz/1.0.0"]));
  expect(origin.requestsFor(".tar.gz")).toBe(1);

  origin.goDown();
  await Promise.all(site.servers.map((server) => server.stop("SIGKILL")));
  fs.rmSync(site.path("state/mirrors/up/.work"), { recursive: true });
  await site.start();
  await expect.poll(() => statusOf(site)).toMatchObject({ problem: expect.stringContaining("cannot fetch") });
  expect(await statusOf(site)).toMatchObject({ ageSeconds: expect.any(Number), versions: 2, archives: 1 });
  expect(await (await site.fetch("-/metrics")).text()).toMatch(
    /brep_mirror_age_seconds\{mirror="up"\} \d+\n[\s\S]*brep_mirror_failing\{mirror="up"\} 1/,
  );
  expect((await read(site)).labels).toEqual(["libunused/1.0.0", "libz/1.0.0"]);
  expect(await download(site, "libz/1.0.0")).toEqual([200, "libz/1.0.0"]);
  expect(await download(site, "libunused/1.0.0")).toEqual([502, expect.stringContaining("cannot fetch")]);

  origin.before = () => false;
  origin.offer(["libnew/1.0.0", "libz/1.0.0"]);
  await expect.poll(async () => (await read(site)).labels).toEqual(["libnew/1.0.0", "libz/1.0.0"]);
  await expect.poll(() => site.log).toContain("mirror up: the index is up to date again");
});

test("keeps no archive that is wrong or cut short, and follows only redirects that are allowed", async () => {
  const origin = await startOrigin();
  const elsewhere = await serve((_, response) => response.end("libz/1.0.0"));
  origin.offer(["libz/1.0.0"]);
  const site = await startMirror(origin);
  const answer = (how) => {
    origin.before = (request, response) => request.url.endsWith(".gz") && Boolean(how(response) ?? true);
    return download(site, "libz/1.0.0");
  };
  const refused = (text) => [502, expect.stringContaining(text)];

  expect(await answer((reply) => reply.end("other"))).toEqual(refused("does not have the checksum"));
  const cut = (reply) => void reply.writeHead(200, { "content-length": 10 }).write("libz", () => reply.destroy());
  expect(await answer(cut)).toEqual(refused("closed early"));
  expect(await answer((reply) => reply.writeHead(302, { location: elsewhere.url }).end())).toEqual(
    refused("allow-list"),
  );
  expect(elsewhere.requests).toEqual([]);
  expect(await statusOf(site)).toMatchObject({ archives: 0 });
  expect(site.list("state/mirrors/up/.work")).toEqual([]);

  origin.files.set("/moved", "libz/1.0.0");
  expect(await answer((reply) => reply.writeHead(302, { location: "/moved" }).end())).toEqual([200, "libz/1.0.0"]);
});

test("a full disk leaves the old index in service, and no part of an archive", async (context) => {
  needs(context, "prlimit");
  const origin = await startOrigin();
  const large = ["liblarge/1.0.0", { content: "x".repeat(200_000) }];
  origin.offer([large]);
  const site = createSite({ mirror: origin.line(), "mirror-refresh": 1 });
  await site.start({ wrapper: ["prlimit", "--fsize=100000"] });
  expect((await read(site)).labels).toEqual(["liblarge/1.0.0"]);

  origin.offer([large, ["libwordy/1.0.0", { description: "word ".repeat(40_000).trim() }]]);

  await expect.poll(() => statusOf(site)).toMatchObject({ problem: "the server's disk is full" });
  expect((await read(site)).labels).toEqual(["liblarge/1.0.0"]);
  expect(await download(site, "liblarge/1.0.0")).toEqual([507, "insufficient storage on the server"]);
  expect(await statusOf(site)).toMatchObject({ archives: 0 });
});

test("bpkg finishes with the index that its fetch began with, which is compressed and has validators", async () => {
  const origin = await startOrigin();
  origin.offer([["libz/1.0.0", { description: "word ".repeat(100).trim() }]]);
  const site = await startMirror(origin);
  const get = (file, headers = {}) => site.fetch(`${MIRROR}/stable/${file}.manifest`, { headers });
  const index = await get("packages");
  expect(index.headers.get("content-encoding")).toBe("gzip");
  expect((await get("packages", { "if-none-match": index.headers.get("etag") })).status).toBe(304);

  // The change is made first and switched to later, so that the fetch need not wait for a command.
  const state = site.path("state/mirrors/up/state.json");
  const before = fs.readFileSync(state);
  origin.offer(["libz/2.0.0"], { links: [{ role: "prerequisite", location: "https://example.org/1" }] });
  await refresh(site);
  fs.renameSync(state, `${state}.new`);
  fs.writeFileSync(state, before);
  const asBpkg = async (file) => (await get(file, { "user-agent": "bpkg/0.18.0" })).text();
  const repositories = await asBpkg("repositories");
  fs.renameSync(`${state}.new`, state);

  expect(await asBpkg("packages")).toContain(`sha256sum: ${sha256(repositories)}`);
  expect((await read(site)).labels).toEqual(["libz/2.0.0"]);
});

test("needs the read token, hides the origin's, and has nothing at other paths", async () => {
  const origin = await startOrigin();
  origin.offer(["libz/1.0.0"]);
  const login = `Basic ${Buffer.from("token:hunter2").toString("base64")}`;
  origin.before = ({ headers }, response) => headers.authorization !== login && response.writeHead(401).end();
  const site = await startMirror(origin, {
    mirror: origin.line().replace("://", "://token:hunter2@"),
    "require-token": "read",
  });
  const token = (await run(site, "token", "create", "reader", "--scope", "read")).trim();
  const get = (target) => site.fetch(target, { headers: { authorization: `Bearer ${token}` }, redirect: "manual" });

  for (const target of ["-/mirror", `${MIRROR}/stable/packages.manifest`, `${MIRROR}/stable/libz-1.0.0.tar.gz`]) {
    expect((await site.fetch(target)).status).toBe(401);
    const reply = await get(target);
    expect([reply.status, await reply.text()]).toEqual([200, expect.not.stringContaining("hunter2")]);
    expect(reply.headers.get("cache-control")).toMatch(/^(private|no-store)/);
  }
  const requests = origin.requests.length;
  const others = ["-/mirror/down/1/stable/packages.manifest", `@x/${MIRROR}/stable/packages.manifest`].concat(
    ["alpha/packages.manifest", "stable/libq-1.0.0.tar.gz", "..%2Fstate.json"].map((file) => `${MIRROR}/${file}`),
  );
  for (const target of others) expect((await get(target)).status, target).toBe(404);
  expect((await get(`${MIRROR}/stable`)).headers.get("location")).toBe("/?about");
  expect(origin.requests).toHaveLength(requests);

  origin.goDown();
  const told = await fails(site, "repo", "mirror", "refresh");
  const stored = ["state", "status"].map((name) => site.read(`state/mirrors/up/${name}.json`));
  expect([told, site.log, ...stored].join()).not.toContain("hunter2");
});

test("says why there is no index yet", async () => {
  const origin = await startOrigin();
  const site = await startSite({ mirror: origin.line() });

  const reply = await site.fetch(`${MIRROR}/stable/repositories.manifest`);

  expect(reply.status).toBe(503);
  expect(await reply.text()).toContain(`no index yet: cannot fetch ${origin.url}/1/stable/repositories.manifest`);
});

test("a publish finds dependencies in the mirror, warns of its names, and hides a version that clashes", async () => {
  const origin = await startOrigin();
  origin.offer(["libz/1.0.0", "libz/1.2.0"]);
  origin.offer([], { section: "testing", links: [{ role: "complement", location: `${origin.url}/1/stable` }] });
  const settings = `: 1\n:\nrole: prerequisite\nlocation: ${origin.url}/1/testing\n`;
  const site = await startMirror(
    origin,
    { mirror: origin.line("testing"), "repository-section": "*=private" },
    { "repository/settings/repositories.manifest": settings },
  );
  origin.goDown();

  expect((await submit(site, packageOf("app/1.0.0", "depends: libz ^1.2.0\ndepends: libq"))).message).toBe(
    "package is published: app/1.0.0\n  warning: missing dependencies: libq",
  );
  expect((await submit(site, "LibZ/1.0.0")).message.split("\n").slice(1)).toEqual([
    "  warning: mirror up has libz/1.2.0; bpkg chooses the highest version of either repository",
    "  warning: mirror up no longer lists its own LibZ/1.0.0, which has other content",
  ]);
  expect((await read(site)).labels).toEqual(["libz/1.2.0"]);
  await run(site, "repo", "remove", "libz/1.0.0");
  expect((await read(site)).labels).toEqual(["libz/1.0.0", "libz/1.2.0"]);
});

test("brep check names each mistake in the option, and a section that the repository links to", async () => {
  const mistakes = {
    "https://user:hunter2@example.org/1": "expected NAME=URL",
    "a=ftp://example.org/1": "expected a URL that starts with https://",
    "a=https://example.org/stable": "the last number in a pkg repository's path is 1",
    "a=https://example.org/1?x": "the URL may not have a query",
    "a=https://example.org/1 AB:CD": "a fingerprint is 32 pairs",
    "up=https://example.com/1": "up names another repository already",
    "b=http://pkg.example.org/1/beta": "that repository is mirrored as up",
  };
  const good = "up=https://example.org/1/stable";
  const printed = await createSite({ mirror: [good, ...Object.keys(mistakes)] }).brep("check");
  for (const message of Object.values(mistakes)) expect(printed.stderr + printed.stdout).toContain(message);
  expect(printed.stderr + printed.stdout).not.toContain("hunter2");

  const settings = ": 1\n:\nrole: prerequisite\nlocation: https://example.org/1/beta\n";
  const site = createSite({ ...PUBLISH, mirror: good }, { "repository/settings/repositories.manifest": settings });
  const { stdout, stderr, exitCode } = await site.brep("check");
  expect([exitCode, stdout + stderr]).toEqual([
    0,
    expect.stringContaining("add 'mirror up=https://example.org/1/beta'"),
  ]);
});

test("reaches an origin that only the proxy can find", async () => {
  const proxy = await useProxy();
  const origin = await startOrigin();
  origin.offer(["libz/1.0.0"]);

  const site = await startMirror(origin, { mirror: `up=http://${OUTSIDE}:${origin.port}/1/stable` });

  expect(await download(site, "libz/1.0.0")).toEqual([200, "libz/1.0.0"]);
  expect(proxy.seen).toHaveLength(origin.requests.length);
});

test("stops while the origin is silent, and a download that was killed is made again", async () => {
  const origin = await startOrigin();
  origin.offer(["libz/1.0.0"]);
  const site = await startMirror(origin, { "shutdown-timeout": 1 });
  origin.before = (_, response) => response.writeHead(200).write("libz") || true;

  for (const [index, signal] of ["SIGTERM", "SIGKILL"].entries()) {
    const reply = download(site, "libz/1.0.0").catch(() => []);
    await expect.poll(() => origin.requestsFor(".tar.gz")).toBe(index + 1);
    expect(await site.server.stop(signal)).toBe(signal === "SIGTERM" ? 0 : signal);
    expect((await reply)[0]).not.toBe(200);
    if (signal === "SIGKILL") origin.before = () => false;
    await site.start();
  }

  expect(await download(site, "libz/1.0.0")).toEqual([200, "libz/1.0.0"]);
});
