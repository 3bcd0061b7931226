import fs from "node:fs";
import { expect, test } from "vitest";
import { createSite } from "../../support/site.js";
import { fails, run, sha256 } from "../support.js";
import { download, identityFor, MIRROR, read, refresh, startMirror, startOrigin, statusOf } from "./support.js";

test("an index that fails a check changes nothing, and the cause is shown", async () => {
  const origin = await startOrigin({ isSigned: true });
  const { identity } = origin;
  origin.offer(["libz/1.0.0"]);
  const site = await startMirror(origin);
  const [stranger, misnamed] = await Promise.all([identityFor(origin.host), identityFor("example.org")]);
  const file = (name) => `/1/stable/${name}.manifest`;
  const append = (name, text) => origin.files.set(file(name), origin.files.get(file(name)) + text);
  const faults = [
    [`is signed with ${stranger.fingerprint}, which is not trusted`, stranger],
    ["the certificate is for example.org, which does not cover", misnamed],
    ["was not made with the repository's certificate", { ...identity, key: stranger.key }],
    ["should be signed, but is not", undefined, () => origin.files.delete(file("signature"))],
    ["signature.manifest is missing", identity, () => origin.files.delete(file("signature"))],
    ["signature.manifest was not made for its packages.manifest", identity, () => append("packages", "x: y\n")],
    ["packages.manifest was not made for its repositories.manifest", identity, () => append("repositories", "x: y\n")],
    ["no version specified", identity, () => append("packages", ":\nname: libq\n")],
  ];

  for (const [message, signer, damage] of faults) {
    origin.identity = signer;
    origin.offer(["libz/2.0.0"]);
    damage?.();
    await expect(refresh(site)).rejects.toThrow(message);
    expect((await statusOf(site)).problem).toContain(message);
    expect((await read(site)).labels).toEqual(["libz/1.0.0"]);
  }

  const unpinned = createSite({ mirror: `up=${origin.url}/1/stable` });
  origin.offer(["libz/2.0.0"]);
  expect(await fails(unpinned, "repo", "mirror", "refresh")).toContain(`put ${identity.fingerprint} after its URL`);
});

test("asks only for the signature while nothing changes, and reads again if the origin changes meanwhile", async () => {
  const origin = await startOrigin({ isSigned: true });
  origin.offer(["libz/1.0.0"]);
  const site = await startMirror(origin);
  expect(await run(site, "repo", "mirror", "refresh")).toBe("up is up to date\n");
  expect([origin.requestsFor("signature.manifest"), origin.requestsFor("packages.manifest")]).toEqual([2, 1]);

  origin.offer(["libz/2.0.0"]);
  origin.before = ({ url }) => void (url.endsWith("packages.manifest") && origin.offer(["libz/3.0.0"]));
  await refresh(site);

  expect((await read(site)).labels).toEqual(["libz/3.0.0"]);
});

test("a version that was used outlives the origin's dropping or changing it, until it is forgotten", async () => {
  const origin = await startOrigin();
  const used = ["libchanged/1.0.0", "libdropped/1.0.0", "librevised/1.0.0"];
  origin.offer([...used, "libunused/1.0.0"]);
  const site = await startMirror(origin);
  for (const label of used) await download(site, label);

  origin.files.clear();
  origin.offer([["libchanged/1.0.0", { content: "other" }], "librevised/1.0.0+1"]);
  await refresh(site);
  await refresh(site);

  expect((await read(site)).labels).toEqual(["libchanged/1.0.0", "libdropped/1.0.0", "librevised/1.0.0+1"]);
  for (const label of used) expect(await download(site, label)).toEqual([200, label]);
  expect(await (await site.fetch(`${MIRROR}/stable/packages.manifest`)).text()).not.toContain(sha256("other"));
  expect((await site.brep("repo", "mirror", "status")).stderr).toBe(
    ["libchanged", "libdropped"]
      .map(
        (name) =>
          `warning: mirror up: the origin has dropped or changed ${name}/1.0.0; the kept archive stays listed\n`,
      )
      .join(""),
  );

  expect(await fails(site, "repo", "mirror", "forget", "libchanged", "libq")).toBe(
    "no mirror has an archive of libq\n",
  );
  await run(site, "repo", "mirror", "forget", "libchanged", "libdropped/1.0.0");
  expect((await read(site)).labels).toEqual(["libchanged/1.0.0", "librevised/1.0.0+1"]);
  expect(await download(site, "libchanged/1.0.0")).toEqual([200, "other"]);
  expect((await download(site, "libdropped/1.0.0"))[0]).toBe(404);
});

test("fetches updates of what is in use, so an older index that is replayed cannot take them back", async () => {
  const origin = await startOrigin({ isSigned: true });
  origin.offer(["libq/1.0.0", "libz/1.0.0"]);
  const old = new Map(origin.files);
  const site = await startMirror(origin, { "mirror-refresh": 1 });
  await download(site, "libz/1.0.0");

  origin.offer(["libnew/1.0.0", "libq/1.0.0", "libq/1.1.0", "libz/1.0.0", ["libz/1.0.1", { depends: "libnew" }]]);
  await expect.poll(() => statusOf(site)).toMatchObject({ archives: 3 });
  origin.files.clear();
  for (const [name, content] of old) origin.files.set(name, content);

  await expect.poll(() => statusOf(site)).toMatchObject({ held: ["libnew/1.0.0", "libz/1.0.1"] });
  expect((await read(site)).labels).toEqual(["libnew/1.0.0", "libq/1.0.0", "libz/1.0.0", "libz/1.0.1"]);
  expect(await download(site, "libz/1.0.1")).toEqual([200, "libz/1.0.1"]);
});

test("a version that moves to a complement is listed there, and its old address still works", async () => {
  const origin = await startOrigin();
  const testing = { section: "testing", links: [{ role: "complement", location: "../stable" }] };
  origin.offer([]);
  origin.offer(["libz/1.0.0"], testing);
  const site = await startMirror(origin, { mirror: origin.line("testing") });
  await download(site, "libz/1.0.0", "testing");

  origin.offer(["libz/1.0.0"]);
  origin.offer([], testing);
  await refresh(site);

  expect([(await read(site, `${MIRROR}/testing`)).labels, (await read(site)).labels]).toEqual([[], ["libz/1.0.0"]]);
  for (const section of ["testing", "stable"]) expect((await download(site, "libz/1.0.0", section))[0]).toBe(200);
  expect(origin.requestsFor(".tar.gz")).toBe(1);
});

test("passes on an entry that only a later bpkg can read, and still shows its pages", async () => {
  const origin = await startOrigin();
  origin.offer([["libnext/1.0.0", { depends: "libz @@ 2", future: "yes" }], "libz/1.0.0"]);
  const site = await startMirror(origin);

  expect(await (await site.fetch(`${MIRROR}/stable/packages.manifest`)).text()).toContain("libz @@ 2\nfuture: yes\n");
  expect(await download(site, "libnext/1.0.0")).toEqual([200, "libnext/1.0.0"]);
  expect((await site.fetch("?packages")).status).toBe(200);
});

test("replaces index files that were lost or damaged, and removes what a crash left", async () => {
  const origin = await startOrigin({ isSigned: true });
  origin.offer(["libz/1.0.0"]);
  const site = await startMirror(origin);
  const at = (...names) => site.path("state/mirrors/up", ...names);
  fs.rmSync(at("files"), { recursive: true });
  expect((await read(site)).labels).toEqual(["libz/1.0.0"]);

  await site.server.stop();
  fs.writeFileSync(at("files", sha256(origin.files.get("/1/stable/packages.manifest"))), "damaged");
  for (const leftover of [at(".work/draft"), at("files/old")]) {
    fs.writeFileSync(leftover, "");
    fs.utimesSync(leftover, 0, 0);
  }
  await site.start();

  expect((await read(site)).labels).toEqual(["libz/1.0.0"]);
  expect([fs.existsSync(at(".work/draft")), fs.existsSync(at("files/old"))]).toEqual([false, false]);
  fs.writeFileSync(at("state.json"), JSON.stringify({ format: 2 }));
  expect(await fails(site, "repo", "mirror", "status")).toContain("has format 2, which needs a newer brep");
  fs.writeFileSync(at("state.json"), "{}");
  await expect(refresh(site)).rejects.toThrow(/^up\/state.json in mirror-dir is damaged/);
});

test("does not pass one repository's copy off as another's, but follows an origin that has moved", async () => {
  const [first, second] = [await startOrigin(), await startOrigin()];
  first.offer(["libfirst/1.0.0"]);
  second.offer(["libsecond/1.0.0"]);
  const site = await startMirror(first);
  await download(site, "libfirst/1.0.0");
  await site.server.stop();
  const repoint = (file) => fs.writeFileSync(file, fs.readFileSync(file, "utf8").replace(first.url, second.url));

  repoint(site.config);
  await site.start();

  await expect(refresh(site)).rejects.toThrow(`up/state.json in mirror-dir is a copy of ${first.url}/1; give`);
  expect(await statusOf(site)).toBeUndefined();
  expect((await download(site, "libfirst/1.0.0"))[0]).toBe(500);

  repoint(site.path("state/mirrors/up/state.json"));
  await refresh(site);
  expect((await read(site)).labels).toEqual(["libfirst/1.0.0", "libsecond/1.0.0"]);
});

test("lists only the highest kept revision of a version that the origin has dropped", async () => {
  const origin = await startOrigin();
  origin.offer(["libz/1.0.0"]);
  const site = await startMirror(origin);
  await download(site, "libz/1.0.0");
  origin.offer(["libz/1.0.0+1"]);
  await refresh(site);
  await download(site, "libz/1.0.0+1");

  origin.offer([]);
  await refresh(site);

  expect((await read(site)).labels).toEqual(["libz/1.0.0+1"]);
  expect(await download(site, "libz/1.0.0")).toEqual([200, "libz/1.0.0"]);
});

test("a running server stores the origin's index again if that was lost, so a restart needs no origin", async () => {
  const origin = await startOrigin({ isSigned: true });
  origin.offer(["libz/1.0.0"]);
  const site = await startMirror(origin, { "mirror-refresh": 1 });
  const index = site.path("state/mirrors/up/files", sha256(origin.files.get("/1/stable/packages.manifest")));

  fs.rmSync(index);

  await expect.poll(() => fs.existsSync(index)).toBe(true);
});
