import { expect, test } from "vitest";
import { found } from "../repository/loadtab/support.js";
import { run } from "../repository/support.js";
import { startSite } from "../support/site.js";
import { openPage, texts, visit } from "./browser.js";
import { json, PUBLISHING, publish } from "./packages.js";

const REASON = "Leaks <b>keys</b>";

async function startWithYank() {
  const site = await startSite(PUBLISHING);
  for (const version of ["1.0.0", "1.1.0"]) await publish(site, "libfern", version);
  await publish(site, "garden", "1.0.0", { depends: "libfern ^1.0.0" });
  await run(site, "repo", "yank", "libfern/1.1.0", "--reason", REASON);
  return site;
}

test("a yanked version keeps its page, and is offered nowhere until the yank is undone", async () => {
  const site = await startWithYank();
  const offered = async () => [
    (await json(site, "-/api/packages/libfern")).version,
    (await json(site, "-/api/packages/libfern/1.1.0")).newestVersion,
    (await json(site, "-/api/packages?q=fern")).items[0].version,
    (await json(site, "-/api/packages/garden")).depends[0].alternatives[0].packages[0].versionLink.split("/")[2],
    (await json(site, "-/api/recent")).items[1].version,
  ];
  expect(await offered()).toEqual(Array(5).fill("1.0.0"));
  expect(await found(site, "pn=libfern")).toEqual(["libfern/1.0.0 own"]);
  const { yanked, archive } = await json(site, "-/api/packages/libfern/1.1.0");
  expect(yanked).toEqual({ reason: REASON, time: expect.stringMatching(/^\d{4}-.*Z$/) });
  expect((await site.fetch(archive.link)).status).toBe(200);

  // A later revision does not hide the reason.
  await publish(site, "libfern", "1.0.0+1");
  await run(site, "repo", "yank", "libfern/1.0.0+1", "--reason", "Worse");
  await publish(site, "libfern", "1.0.0+2");
  expect((await json(site, "-/api/packages/libfern/1.0.0+1")).yanked.reason).toBe("Worse");

  await run(site, "repo", "unyank", "libfern/1.1.0");
  expect((await offered()).slice(0, 4)).toEqual(Array(4).fill("1.1.0"));
  expect((await json(site, "-/api/packages/libfern/1.1.0")).yanked).toBeUndefined();
});

test("the pages show the reason, and no lines to use the version", async (context) => {
  const site = await startWithYank();
  const page = await openPage(context);
  await visit(page, `${site.url}libfern`);
  expect(await texts(page, "#versions li > :first-child")).toEqual(["1.1.0 yanked", "1.0.0"]);
  await page.click("#versions >> text=1.1.0");
  await page.waitForURL(/1.1.0/);
  expect(await texts(page, "#yanked p:first-child, p.notice")).toEqual([
    `This version was yanked just now: ${REASON}`,
    "The newest version is 1.0.0.",
  ]);
  expect(await texts(page, "aside h2")).toEqual(["Details", "Source archive"]);

  await run(site, "repo", "yank", "libfern/1.0.0", "--reason", REASON);
  await visit(page, `${site.url}libfern`);
  expect(await texts(page, ".notice")).toEqual(["Every version of this package is yanked."]);
  await visit(page, `${site.url}?packages=fern`);
  expect(await texts(page, ".rows h2")).toEqual([]);
});
