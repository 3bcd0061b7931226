import fs from "node:fs";
import { expect, onTestFinished, test, vi } from "vitest";
import { followLoadtab } from "../../../src/repository/loadtab/loadtab.js";
import { parseLoadtab } from "../../../src/repository/loadtab/parse.js";
import { isWiderThanScreen, openPage, PHONE, texts, visit } from "../../pages/browser.js";
import { json, PUBLISHING, publish } from "../../pages/packages.js";
import { createBuildSite } from "../../support/builds.js";
import { createSite, startSite } from "../../support/site.js";
import { IDENTITY, run } from "../support.js";
import { cacheOf, found, indexOf, replace } from "./support.js";

const WAIT = { timeout: 30_000 };
const FINGERPRINT = Array(32).fill("AB").join(":");
const LOADTAB = `# Our repositories
https://pkg.example.org/1/stable   stable  cache:stable
https://ada:secret@pkg.example.org/1/testing  "<i>new</i> ones"  cache:$SITE/testing  buildable:no
https://git.example.org/tide.git#main  tide  cache:tide
`;
const GIT_LINK = "role: prerequisite\nlocation: https://pkg.example.org/1/stable\n";
const GIT_PACKAGE = `name: libtide
version: 3.0.0
summary: Tides
license: MIT
description-file: README.md
changes: Less drift
changes-file: NEWS
depends: libfern ^1.0.0
location: libtide/
fragment: ${"a".repeat(40)}
`;
const FILES = {
  loadtab: LOADTAB,
  ...cacheOf("stable", ["libfern/1.0.0", ["libmoss/1.0.0", { depends: "libfern ^1.0.0" }]], ": 1\nsummary: Solid\n"),
  "stable/libfern-1.0.0.tar.gz": "12345",
  ...cacheOf("testing", ["libfern/2.0.0", ["libfern/1.0.0", { summary: "A copy" }]]),
  "tide/repositories.manifest": `: 1\n${GIT_LINK}fragment: 1\n:\n${GIT_LINK}fragment: 2\n:\nsummary: Tides\n`,
  "tide/packages.manifest": `: 1\n${GIT_PACKAGE}:\n${GIT_PACKAGE}`,
};

test("a line may have its options in any order, and a file any line ending", () => {
  const text = `\ufeff # note\r\n\r\nhttp://a.example/1\ta buildable:no fingerprint:${FINGERPRINT.toLowerCase()} cache:../c\r\nhttp://b.example/1 b cache:/c fingerprint:`;
  expect(parseLoadtab(text, "/etc/brep/loadtab")).toMatchObject({
    problems: [],
    lines: [
      { name: "a", cache: "/etc/c", fingerprint: FINGERPRINT, isBuildable: false },
      { name: "b", cache: "/c", fingerprint: "", isBuildable: true },
    ],
  });
});

test.for([
  ["/srv/1 a cache:c", "the location is local"],
  ["https://b.example/2 a cache:c", "invalid location"],
  ["https://b.example/1", "a display name must follow"],
  ["https://b.example/1 cache:c", "a display name must follow"],
  ["https://b.example/1 b", "cache:DIRECTORY is missing"],
  ["https://b.example/1 b cache:c cache:d", "cache: is given twice"],
  ["https://b.example/1 b cache:c buildable:true", "buildable: takes yes or no"],
  ["https://b.example/1 b cache:c fingerprint:12", "a fingerprint is 32 pairs"],
  ["https://b.example/1 b cache:c trust:yes", "unknown option 'trust:yes'"],
  ["https://b.example/1 b cache:c # why", "a comment takes a whole line"],
  ["https://b.example/1 'b cache:c", "unterminated quoted string"],
  ["http://www.a.example/1 b cache:c", "an earlier line has the repository pkg:a.example"],
])("the line %s is refused", ([line, cause]) => {
  const { problems } = parseLoadtab(`https://a.example/1 a cache:c\n${line}\n`, "loadtab");
  expect(problems.map(({ message }) => message)).toEqual([expect.stringContaining(`loadtab:2:1: ${cause}`)]);
});

test("its packages are searched, filtered and linked beside the site's own", async () => {
  const site = await startSite({ ...PUBLISHING, loadtab: "loadtab" }, FILES);
  await publish(site, "garden", "1.0.0", { depends: "libfern ^2.0.0" });

  const ferns = ["libfern/2.0.0 <i>new</i> ones", "libfern/1.0.0 stable", "libfern/1.0.0 <i>new</i> ones"];
  expect(await found(site)).toEqual(["garden/1.0.0 own", ...ferns, "libmoss/1.0.0 stable", "libtide/3.0.0 tide"]);
  for (const rp of ["stable", "pkg:example.org/stable"])
    expect(await found(site, `rp=${rp}`)).toEqual(["libfern/1.0.0 stable", "libmoss/1.0.0 stable"]);
  expect(await found(site, "rp=git:example.org/tide%23main")).toEqual(["libtide/3.0.0 tide"]);
  expect((await json(site, "-/api/packages?q=fern")).items).toMatchObject([{ name: "libfern", version: "2.0.0" }]);

  const garden = await json(site, "-/api/packages/garden/1.0.0");
  expect(garden.depends[0].alternatives[0].packages).toMatchObject([
    { link: "/libfern", versionLink: "/libfern/2.0.0" },
  ]);
  expect(await json(site, "-/api/packages/libfern/1.0.0")).toMatchObject({
    source: { kind: "loadtab", name: "stable", origin: "https://pkg.example.org/1/stable" },
    repository: { location: "https://pkg.example.org/1/stable" },
    archive: { link: "https://pkg.example.org/1/stable/libfern-1.0.0.tar.gz", size: 5 },
    newestVersion: "2.0.0",
    dependents: { items: [{ name: "garden" }, { name: "libmoss" }, { name: "libtide" }] },
  });
  const copy = (await json(site, "-/api/packages/libfern")).versions.items[2].link;
  expect((await json(site, `-/api/packages${copy}`)).summary).toBe("A copy");
  const tide = await json(site, "-/api/packages/libtide/3.0.0");
  expect([tide.repository.location, tide.archive]).toEqual(["https://git.example.org/tide.git#main", undefined]);
  for (const target of ["?about", "?advanced-search", "libfern", "libfern/2.0.0", "libtide/3.0.0"]) {
    const reply = await site.fetch(target);
    expect([target, reply.status, /secret|<i>/.test(await reply.text())]).toEqual([target, 200, false]);
  }
  const { repositories } = await json(site, "-/api/about");
  expect(repositories[2].sections).toMatchObject([{ summary: "Tides", prerequisites: [{ role: "prerequisite" }] }]);
});

test("the pages name each package's repository, on a site without one of its own", async (context) => {
  const site = await startSite({ loadtab: "loadtab", root: "/pkg/" }, FILES);
  const page = await openPage(context, PHONE);
  await visit(page, site.url);
  expect(await texts(page, ".rows h2 .chip")).toEqual(["<i>new</i> ones", "stable", "tide"]);
  await page.click("text=libmoss");
  await page.click(".facts a:text('stable')");
  await page.waitForURL(/about#loadtab-stable/);
  expect(await texts(page, ":target h2, :target section > p")).toEqual(["Repository stable", "Solid"]);
  expect(await isWiderThanScreen(page)).toBe(false);
  await page.click(":target >> text=2 package versions");
  await page.waitForURL(/rp=stable/);
  expect(await texts(page, "tbody th a, option:checked")).toEqual(["stable", "libfern 1.0.0", "libmoss 1.0.0"]);
});

test("edits show without a restart, and a bad file leaves what was read before", async () => {
  const site = await startSite({ loadtab: "loadtab" }, FILES);
  const stable = () => found(site, "rp=pkg:example.org/stable");
  replace(site, "stable/packages.manifest", indexOf(["libfern/1.1.0"]));
  await expect.poll(stable, WAIT).toEqual(["libfern/1.1.0 stable"]);

  replace(site, "stable/packages.manifest", indexOf(["libfern/1.2.0", "libmoss/one!"]));
  const problem = async () => (await json(site, "-/api/about")).repositories[0].problem;
  await expect.poll(problem, WAIT).toBe("its manifests cannot be read");
  expect(await stable()).toEqual(["libfern/1.1.0 stable"]);
  const place = `${site.path("stable/packages.manifest")}:12:10`;
  await expect.poll(() => site.log, WAIT).toContain(`'stable': ${place}: invalid package version`);
  expect(await site.brep("check")).toMatchObject({ exitCode: 1, stderr: expect.stringContaining(`${place}: error: `) });

  replace(site, "loadtab", "\nhttps://pkg.example.org/1/stable\n");
  await expect.poll(async () => (await stable()) && site.log, WAIT).toContain("loadtab:2:1: a display name");
  expect(await stable()).toEqual(["libfern/1.1.0 stable"]);
  await expect(site.start()).rejects.toThrow("loadtab:2:1: error: a display name must follow the location");
  site.servers.pop();

  replace(site, "loadtab", "https://pkg.example.org/1/stable renamed cache:testing\n");
  await expect.poll(() => found(site), WAIT).toEqual(["libfern/2.0.0 renamed", "libfern/1.0.0 renamed"]);
  expect((await site.fetch("libtide")).status).toBe(404);
});

test("fingerprint: is checked against the cache's certificate and signature", async () => {
  const origin = await startSite({ ...PUBLISHING, host: "https://pkg.example.org" });
  const fingerprint = (await run(origin, "repo", "key", ...IDENTITY)).trim();
  await publish(origin, "libfern", "1.0.0");
  const site = createBuildSite({ loadtab: "loadtab" }, cacheOf("unsigned", []));
  fs.cpSync(origin.path("repository/1"), site.path("signed"), { recursive: true });
  const check = async (options) => {
    replace(site, "loadtab", `https://pkg.example.org/1 main ${options}\n`);
    return (await site.brep("check")).stderr;
  };
  expect(await check(`cache:signed fingerprint:${FINGERPRINT}`)).toContain(`has the fingerprint ${fingerprint}`);
  expect(await check(`cache:unsigned fingerprint:${fingerprint}`)).toContain("it has no certificate");
  expect(await check("cache:missing")).toContain("missing/packages.manifest: error: the file does not exist");
  expect(await check(`cache:signed fingerprint:${fingerprint}`)).toBe("");
  await site.start();
  expect((await json(site, "-/api/packages/libfern")).repository.trust).toBe(fingerprint);
  await expect.poll(async () => (await site.take())?.task.trust, WAIT).toEqual([fingerprint]);

  replace(site, "signed/packages.manifest", site.read("signed/packages.manifest").replace("MIT", "ISC"));
  expect(await check("cache:signed fingerprint:")).toContain("signature.manifest: error: it is not a signature");
});

test("a file that is being written in place is not read", async () => {
  const site = createSite({}, FILES);
  const current = followLoadtab(site.path("loadtab"), undefined);
  const counts = async () => (await current()).repositories.map(({ snapshot }) => snapshot.releases.length);
  expect(await counts()).toEqual([2, 2, 1]);
  vi.useFakeTimers({ toFake: ["Date"] });
  onTestFinished(() => void vi.useRealTimers());
  fs.writeFileSync(site.path("stable/packages.manifest"), indexOf([]));
  fs.writeFileSync(site.path("loadtab"), LOADTAB.replace(/https:..git.*/, ""));
  vi.setSystemTime(fs.statSync(site.path("stable/packages.manifest")).ctimeMs);
  expect(await counts()).toEqual([2, 2, 1]);
  vi.useRealTimers();
  await expect.poll(counts, WAIT).toEqual([0, 2]);
});
