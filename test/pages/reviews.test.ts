import fs from "node:fs";
import { expect, test } from "vitest";
import { parseReviews } from "../../src/build2/review.js";
import { cacheOf, found, replace } from "../repository/loadtab/support.js";
import { createSite, startSite } from "../support/site.js";
import { isWiderThanScreen, openPage, PHONE, texts, visit } from "./browser.js";
import { json, PUBLISHING, publish } from "./packages.js";

const WAIT = { timeout: 30_000 };
const PASS = "reviewed-by: Ada <ada@example.org>\nresult-code: pass\n";
const FAIL = "reviewed-by: <b>Bo</b>\nresult-code: pass\nresult-build: fail\ndetails-url: https://example.org/7\n";
const unchanged = (aspect, base) => `reviewed-by: Cy\nresult-${aspect}: unchanged\nbase-version: ${base}\n`;
const FIRST = "owners/Trees/libash/1.0/reviews.manifest";
const OPTIONS = { loadtab: "loadtab", "reviews-dir": "owners", "reviews-url": "https://git.example.org/?path=" };
const FILES = {
  loadtab: "https://pkg.example.org/1 main cache:main",
  ...cacheOf(
    "main",
    ["1.0.0", "1.0.0+1", "1.1.0", "2.0.0"].map((version) => [`libAsh/${version}`, { project: "trees" }]),
  ),
  "owners/Trees/project-owner.manifest": ": 1\nname: Trees\n",
  "owners/.git/HEAD": "",
  [FIRST]: `: 1\n${PASS}:\n${FAIL}`,
  "owners/Trees/libash/1.1.0/reviews.manifest": `: 1\n${unchanged("code", "1.0.0")}:\n${unchanged("build", "1.0.0")}:\n${unchanged("doc", "1.1.0")}`,
  "owners/Trees/libash/2.0.0/reviews.manifest": "",
};

test.for([
  ["result-code: pass", "2:18: no reviewed-by specified"],
  ["reviewed-by: Ada", "no result-NAME specified"],
  ["reviewed-by:\nresult-code: pass", "empty reviewed-by"],
  [`${PASS}result-code: pass`, "4:1: result-code is given twice"],
  [`${PASS}result-doc: good`, "4:13: invalid review result 'good'"],
  [`${PASS}result-doc: fail`, "no details-url for the failure specified"],
  [`${PASS}result-doc: unchanged`, "no base-version for the unchanged result specified"],
  [`${PASS}base-version: 1!`, "4:15: invalid base-version"],
  [`${PASS}details-url: ticket 7`, "4:14: invalid details-url"],
  [`${PASS}reslt-doc: pass`, "4:1: unknown name 'reslt-doc'"],
])("the review %j is refused", ([text, message]) => {
  expect(() => parseReviews(`: 1\n${text}`)).toThrow(message);
});

test("reviews belong to one version and revision, and the advanced search filters by them", async () => {
  const site = await startSite(
    { ...PUBLISHING, ...OPTIONS },
    { ...FILES, "owners/moss/moss/1.0.0/reviews.manifest": `: 1\n${PASS}` },
  );
  await publish(site, "moss", "1.0.0");
  expect(await found(site, "rv=reviewed")).toEqual(["moss/1.0.0 own", "libAsh/1.1.0 main", "libAsh/1.0.0 main"]);
  expect(await found(site, "rv=unreviewed")).toEqual(["libAsh/2.0.0 main", "libAsh/1.0.0+1 main"]);
  expect(await found(site, "rv=passed")).toEqual([]);
  expect((await json(site, "-/api/packages/libash/1.0.0")).reviews).toEqual({
    pass: 1,
    fail: 1,
    link: "https://git.example.org/?path=Trees/libash/1.0/reviews.manifest",
    items: [
      { reviewedBy: "Ada <ada@example.org>", result: "pass", results: [{ aspect: "code", result: "pass" }] },
      expect.objectContaining({ result: "fail", detailsUrl: "https://example.org/7" }),
    ],
  });
  // An aspect that failed and is unchanged still fails.
  const { items } = (await json(site, "-/api/packages/libash/1.1.0")).reviews;
  expect(items.map(({ result }) => result)).toEqual(["pass", "fail", "pass"]);
  expect(await site.brep("check")).toMatchObject({ exitCode: 0, stderr: "" });
});

test("the pages show reviews as text", async (context) => {
  const site = await startSite(OPTIONS, FILES);
  const page = await openPage(context, PHONE);
  await visit(page, `${site.url}?advanced-search`);
  await page.getByLabel("Reviews").selectOption("reviewed");
  await page.click("form button");
  await page.waitForURL(/rv=reviewed/);
  expect(await texts(page, "tbody th a")).toEqual(["libAsh 1.1.0", "libAsh 1.0.0"]);
  await page.click("text=1 review passed");
  await page.waitForURL(/1.0.0#reviews/);
  expect(await texts(page, "#reviews > ul > li")).toEqual([
    "passed Ada <ada@example.org> code: pass",
    "failed <b>Bo</b> code: pass build: fail Details: example.org/7",
  ]);
  expect(await isWiderThanScreen(page)).toBe(false);
});

test("edits show without a restart, and a bad file affects only its version", async () => {
  const site = await startSite(OPTIONS, FILES);
  const reviews = async () => (await json(site, "-/api/packages/libash/1.0.0")).reviews;
  expect(await reviews()).toMatchObject({ pass: 1, fail: 1 });
  replace(site, FIRST, `: 1\n${PASS}result-doc: fine\n`);
  const cause = "4:13: invalid review result 'fine': write pass, fail or unchanged";
  await expect.poll(async () => (await reviews()).problem, WAIT).toBe(`Trees/libash/1.0/reviews.manifest:${cause}`);
  await expect.poll(() => site.log, WAIT).toContain(`${site.path(FIRST)}:${cause}`);
  expect(await found(site, "rv=reviewed")).toEqual(["libAsh/1.1.0 main"]);
  expect(await (await site.fetch("libash/1.0.0")).text()).toContain("The reviews cannot be read");

  replace(site, FIRST, `: 1\n${PASS}`);
  await expect.poll(reviews, WAIT).toMatchObject({ pass: 1, fail: 0 });
  fs.rmSync(site.path("owners"), { recursive: true });
  await expect.poll(reviews, WAIT).toEqual({ pass: 0, fail: 0, items: [] });
  expect(site.log.split(cause)).toHaveLength(2);
});

test("brep check names every bad file and directory", async () => {
  const site = createSite(OPTIONS, {
    ...FILES,
    [FIRST]: ": 1\nreviewed-by Ada\n",
    "owners/Trees/libash/latest!/reviews.manifest": "",
    "owners/shrubs/libash/1.0.0+1/reviews.manifest": `: 1\n${PASS}`,
  });
  const { exitCode, stderr } = await site.brep("check");
  expect([exitCode, ...stderr.replaceAll(site.path("owners/"), "").trim().split("\n")]).toEqual([
    1,
    "shrubs/libash/1.0.0+1/reviews.manifest: error: this version's project is trees; move its reviews to that directory",
    "Trees/libash/1.0/reviews.manifest:2:13: error: ':' expected after name",
    expect.stringContaining("Trees/libash/latest!: error: the directory's name is no version"),
  ]);
  const urlOnly = await createSite({ "reviews-url": "https://example.org/" }).brep("check");
  expect(urlOnly).toMatchObject({
    exitCode: 0,
    stderr: expect.stringContaining("no reviews are shown without reviews-dir"),
  });
});
