import { createHash, randomUUID } from "node:crypto";
import fs from "node:fs";
import { expect, test } from "vitest";
import { openBuilds } from "../../../src/builds/open.js";
import { loadConfig } from "../../../src/config/config.js";
import { listBinaries } from "../../../src/repository/bindist/list.js";
import { writeFiles } from "../../support/scratch.js";
import { createSite, startSite } from "../../support/site.js";
import { openHere, PUBLISH, run } from "../support.js";
import { FILE, publish, TIMESTAMP, treeOf, VERSION_DIRECTORY } from "./uploads.js";

const ROOT = { "bindist-root": "root" };
const LIBGEAR = { project: "gears", name: "libgear", version: "1.2.0" };
const LINK = `-/bindist/${VERSION_DIRECTORY}/x86_64-default`;
const sha256 = (data) => createHash("sha256").update(data).digest("hex");
const list = (site, wanted = {}) => listBinaries(loadConfig(site.config), { ...LIBGEAR, ...wanted });

test("lists a version's downloads, archives last, with URLs that the server answers", async () => {
  const site = await startSite({ ...ROOT, root: "/pkg/" });
  await publish(site, { files: { "a #1+%.zip": "zipped" } });
  await publish(site, { instance: "debian", files: { "a_amd64.deb": "deb" } });
  await publish(site, { request: { version: "1.3.0" } });
  await publish(site, { request: { tenant: "team" } });

  const [debian, archive, ...others] = await list(site);

  expect(others).toEqual([]);
  expect(debian).toMatchObject({ distribution: "debian", osRelease: "debian12", config: "x86_64-default" });
  expect(archive).toMatchObject({ distribution: "archive", config: "default", uploaded: Date.parse(TIMESTAMP) });
  expect(archive.files).toMatchObject([{ name: "a #1+%.zip", size: 6, sha256sum: sha256("zipped") }]);
  const [{ url, snapshotUrl }] = archive.files;
  for (const each of [url, snapshotUrl]) expect(await (await site.fetch(each)).text()).toBe("zipped");
  expect(await (await site.fetch(archive.checksumsUrl)).text()).toBe(`${sha256("zipped")} *a #1+%.zip\n`);

  const [ofTenant] = await list(site, { tenant: "team" });
  expect(await (await site.fetch(ofTenant.files[0].url)).text()).toBe("binary");
  expect(await list(site, { tenant: "." })).toEqual([]);
});

test("links to bindist-url, and skips a dangling link", async () => {
  const site = createSite({ ...ROOT, "bindist-url": "https://files.example.org/b" });
  expect(await list(site)).toEqual([]);
  await publish(site);
  fs.symlinkSync(`gone-${TIMESTAMP}`, site.path("root", VERSION_DIRECTORY, "gone"));
  expect(await list(site)).toMatchObject([
    { files: [{ url: `https://files.example.org/b/${VERSION_DIRECTORY}/x86_64-default/${FILE}` }] },
  ]);
});

test("serves ranges, and an ETag that follows the content", async () => {
  const site = await startSite(ROOT);
  await publish(site);
  const get = (headers) => site.fetch(`${LINK}/${FILE}`, { headers });

  const part = await get({ range: "bytes=1-3" });
  expect([part.status, await part.text()]).toEqual([206, "ina"]);
  const etag = part.headers.get("etag");
  expect((await get({ "if-none-match": etag })).status).toBe(304);

  await publish(site, { files: { [FILE]: "BINARY" } });
  const resumed = await get({ range: "bytes=4-", "if-range": etag });
  expect([resumed.status, await resumed.text()]).toEqual([200, "BINARY"]);
});

test("serves no page, hidden file or list of tenants", async () => {
  const site = await startSite(ROOT, { "root/.staging-x/secret": "" });
  await publish(site, { files: { "x86_64.html": "<script></script>" } });

  const { headers } = await site.fetch(`${LINK}/x86_64.html`);
  expect(headers.get("content-type")).toBe("application/octet-stream");
  expect(headers.get("x-content-type-options")).toBe("nosniff");
  expect((await site.fetch(`${LINK}/`)).url).toBe(`${site.url}${LINK}/packages.sha256`);
  for (const target of ["", "archive/", ".staging-x/secret", "..%2fbrep.conf", "%00", "%zz", "x".repeat(300)]) {
    expect((await site.fetch(`-/bindist/${target}`)).status, target).toBe(404);
  }
});

test("downloads need the read token where reading does", async () => {
  const site = await startSite({ ...ROOT, "require-token": "read" });
  await publish(site);
  expect((await site.fetch(`${LINK}/${FILE}`)).status).toBe(401);
});

/** Publishes binaries that look decades old, and returns their snapshot's path below the root. */
async function publishOld(site, request = {}, args = []) {
  await publish(site, { request }, args);
  const directory = `${request.tenant ?? "."}/${VERSION_DIRECTORY.replace("1.2.0", request.version ?? "1.2.0")}`;
  const snapshot = `${directory}/${fs.readlinkSync(site.path("root", directory, "x86_64-default"))}`;
  fs.utimesSync(site.path("root", snapshot, "packages.sha256"), 0, 0);
  return site.path("root", snapshot);
}

test("brep clean removes old snapshots, but not the latest of a configuration", async () => {
  const site = createSite(ROOT);
  const superseded = await publishOld(site);
  await publishOld(site, {}, ["--keep-previous"]);
  await publishOld(site, { tenant: randomUUID() });
  writeFiles(site.path("root"), { [`unfinished-${TIMESTAMP}/file`]: "" });
  const before = treeOf(site.path("root"));

  expect(await run(site, "clean", "bindist", "--older-than", "1d", "--dry-run")).toBe(`would remove ${superseded}\n`);
  expect(treeOf(site.path("root"))).toEqual(before);

  expect(await run(site, "clean", "--older-than", "1d")).toBe(`removed ${superseded}\n`);
  expect(treeOf(site.path("root"))).toEqual(
    before.filter((name) => !site.path("root", name).startsWith(`${superseded}/`)),
  );
});

test("the latest binaries go, with their links and directories, once their version or tenant is gone", async () => {
  const site = createSite(
    { ...ROOT, ...PUBLISH, "build-config": "buildtab" },
    { buildtab: "linux* linux x86_64-linux-gnu all\n" },
  );
  const here = openHere(site);
  const versions = ["1.0.0", "1.1.0", "1.1.0+1", "1.2.0"];
  for (const version of versions) await here.publish(`libgear/${version}`);
  const [removed, replaced, ...listed] = await Promise.all(versions.map((version) => publishOld(site, { version })));
  const foreign = [await publishOld(site, { version: "9.0.0" }), await publishOld(site, { tenant: "team" })];
  const [liveId, goneId] = [randomUUID(), randomUUID()];
  const repository = { url: "https://example.org/a.git", type: "git", name: "git:example.org/a" };
  await (await openBuilds(here.site)).createTenant({ id: liveId, repository, packages: [], testPackages: [] });
  const [live, gone] = [await publishOld(site, { tenant: liveId }), await publishOld(site, { tenant: goneId })];
  await run(site, "repo", "remove", "libgear/1.0.0");

  const lines = (await run(site, "clean", "bindist", "--older-than", "1d")).trimEnd().split("\n");

  expect(lines.sort()).toEqual([removed, replaced, gone].map((snapshot) => `removed ${snapshot}`).sort());
  expect([...listed, ...foreign, live].filter((snapshot) => !fs.existsSync(snapshot))).toEqual([]);
  expect(site.list("root")).toEqual(["archive", liveId, "team"].sort());
});
