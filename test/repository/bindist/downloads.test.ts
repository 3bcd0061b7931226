import { createHash } from "node:crypto";
import fs from "node:fs";
import { expect, test } from "vitest";
import { loadConfig } from "../../../src/config/config.js";
import { listBinaries } from "../../../src/repository/bindist/list.js";
import { writeFiles } from "../../support/scratch.js";
import { createSite, startSite } from "../../support/site.js";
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

test("brep clean removes old snapshots, their links and emptied directories", async () => {
  const site = createSite(ROOT);
  const age = (...names) => fs.utimesSync(site.path("root", ...names, "packages.sha256"), 0, 0);
  const snapshot = `${VERSION_DIRECTORY}/x86_64-default-${TIMESTAMP}`;
  await publish(site);
  await publish(site, {}, ["--keep-previous"]);
  await publish(site, { request: { tenant: "team" } });
  writeFiles(site.path("root"), { [`unfinished-${TIMESTAMP}/file`]: "" });
  age(snapshot);
  age("team", snapshot);
  const before = treeOf(site.path("root"));

  const dry = await site.brep("clean", "bindist", "--older-than", "1d", "--dry-run");
  expect(dry.stdout).toBe(
    `would remove ${site.path("root", snapshot)}\nwould remove ${site.path("root/team", snapshot)}\n`,
  );
  expect(treeOf(site.path("root"))).toEqual(before);

  const real = await site.brep("clean", "--older-than", "1d");
  expect(real.stdout).toBe(dry.stdout.replaceAll("would remove", "removed"));
  expect(treeOf(site.path("root"))).toEqual([
    `${VERSION_DIRECTORY}/x86_64-default -> x86_64-default-${TIMESTAMP}-0`,
    `${snapshot}-0/${FILE}`,
    `${snapshot}-0/packages.sha256`,
    `unfinished-${TIMESTAMP}/file`,
  ]);
});
