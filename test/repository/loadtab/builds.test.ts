import fs from "node:fs";
import { expect, test } from "vitest";
import { PUBLISHING, publish } from "../../pages/packages.js";
import { startBuildSite } from "../../support/builds.js";
import { testOnBothDatabases } from "../../support/databases.js";
import { cacheOf, found, indexOf, replace } from "./support.js";

const WAIT = { timeout: 30_000 };
const LINES = [
  "https://pkg.example.org/1/old old cache:old buildable:no",
  "https://ada:secret@pkg.example.org/1/stable stable cache:stable",
  "https://git.example.org/tide.git#main tide cache:tide",
];
const FILES = {
  loadtab: LINES.join("\n"),
  ...cacheOf("old", ["libfern/0.9.0", "libfern/1.0.0"]),
  ...cacheOf("stable", [["libash/1.0.0", { depends: "libfern" }], "libfern/1.0.0"]),
  "tide/repositories.manifest": ": 1\n",
  "tide/packages.manifest": ": 1\nname: libtide\nversion: 3.0.0\nsummary: Tides\nlicense: MIT\nlocation: ./\n",
};
const describeTask = ({ task }) => `${task.name}/${task.version} ${task.repositoryType} ${task.repositoryUrl}`;

async function queued(site) {
  const { rows } = await (await site.fetch("-/api/matrix")).json();
  return rows.map(({ name, version }) => `${name}/${version}`);
}

test("buildable repositories are built from their own locations, dependencies first", async () => {
  const site = await startBuildSite({ loadtab: "loadtab" }, FILES);
  await expect.poll(() => queued(site), WAIT).toEqual(["libash/1.0.0", "libfern/1.0.0", "libtide/3.0.0"]);
  const stable = await site.takeAll({}, "&r=pkg:example.org/stable");
  expect(stable.map(describeTask)).toEqual([
    "libfern/1.0.0 pkg https://pkg.example.org/1/stable",
    "libash/1.0.0 pkg https://pkg.example.org/1/stable",
  ]);
  expect((await site.takeAll()).map(describeTask)).toEqual(["libtide/3.0.0 git https://git.example.org/tide.git#main"]);
  expect(site.log).toContain("agents get the credentials in the location of 'stable' only with");
  const hasBuilds = async (target) => (await (await site.fetch(target)).text()).includes('id="builds"');
  expect([await hasBuilds("libfern/1.0.0"), await hasBuilds("libfern/0.9.0")]).toEqual([true, false]);

  replace(site, "stable/packages.manifest", indexOf(["libfern/1.1.0"]));
  replace(site, "loadtab", [LINES[0].replace(":no", ":yes"), LINES[1]].join("\n"));
  await expect.poll(() => queued(site), WAIT).toEqual(["libfern/1.1.0", "libfern/1.0.0", "libfern/0.9.0"]);
});

test("a cache that cannot be read at the start costs no build results", async () => {
  const site = await startBuildSite({ ...PUBLISHING, loadtab: "loadtab", "build-credentials": "in-task" }, FILES);
  await expect.poll(async () => (await queued(site)).length, WAIT).toBe(3);
  const taken = await site.takeAll();
  expect(taken.map(describeTask)).toContain("libfern/1.0.0 pkg https://ada:secret@pkg.example.org/1/stable");
  for (const each of taken) await site.report(each);
  await site.server.stop();

  fs.renameSync(site.path("stable"), site.path("away"));
  replace(site, "loadtab", LINES[1]);
  await site.start();
  await publish(site, "garden", "1.0.0");
  await expect.poll(() => queued(site), WAIT).toContain("garden/1.0.0");
  fs.renameSync(site.path("away"), site.path("stable"));
  await expect.poll(() => queued(site), WAIT).toEqual(["garden/1.0.0", "libash/1.0.0", "libfern/1.0.0"]);
  expect((await site.takeAll()).map(({ task }) => task.name)).toEqual(["garden"]);
});

test("the builds of a cache that could not be read go with its line, though another is still unreadable", async () => {
  const site = await startBuildSite({ loadtab: "loadtab" }, FILES);
  await expect.poll(async () => (await queued(site)).length, WAIT).toBe(3);
  await site.server.stop();

  for (const cache of ["old", "stable"]) fs.rmSync(site.path(cache), { recursive: true });
  await site.start();
  await expect.poll(() => site.log, WAIT).toContain("cannot load the repository 'stable'");
  replace(site, "loadtab", [LINES[0], LINES[2]].join("\n"));
  await expect.poll(() => queued(site), WAIT).toEqual(["libtide/3.0.0"]);
});

testOnBothDatabases("a restart finds what has gone among more packages than one read holds", async ({ config }) => {
  const labels = Array.from({ length: 1100 }, (_, index) => `lib${index % 7}x/1.${index}.0`);
  const site = await startBuildSite(
    { ...config, loadtab: "loadtab" },
    { loadtab: LINES[1], ...cacheOf("stable", labels) },
  );
  const total = async () => (await (await site.fetch("-/api/matrix")).json()).total;
  await expect.poll(total, WAIT).toBe(1100);
  await site.server.stop();

  replace(site, "stable/packages.manifest", indexOf(labels.slice(100)));
  await site.start();
  await expect.poll(total, WAIT).toBe(1000);
});

test("a line for a section of the site's own repository lists nothing twice, and says whether it is built", async () => {
  const loadtab = ["stable", "old"].map(
    (name) => `https://pkg.example.org/1/${name} ${name} cache:repository/1/${name}`,
  );
  const options = { ...PUBLISHING, "repository-section": ["stable", "old"], loadtab: "loadtab" };
  const site = await startBuildSite(options, { loadtab: `${loadtab.join("\n")} buildable:no` });
  await publish(site, "libash", "1.0.0", {}, { fields: { section: "old" } });
  await publish(site, "libfern", "1.0.0", {}, { fields: { section: "stable" } });
  expect(await found(site)).toEqual(["libash/1.0.0 own", "libfern/1.0.0 own"]);
  await expect.poll(() => queued(site), WAIT).toEqual(["libfern/1.0.0"]);
});
