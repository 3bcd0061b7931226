import { expect, test } from "vitest";
import { outputOf } from "../builds/live.js";
import { REPOSITORY, startBuildSite } from "../support/builds.js";
import { testOnBothDatabases } from "../support/databases.js";
import { isWiderThanScreen, openPage, PHONE, texts, visit } from "./browser.js";
import { json, PUBLISHING, publish } from "./packages.js";

const LINUX = "builds: linux";

test("a running build's page shows its step and output as they come, and then its log", async (context) => {
  const site = await startBuildSite({ root: "/ci/" });
  await site.queue("t1", [`libgear\n${LINUX}`]);
  const task = await site.take();
  const output = outputOf(site, task);
  await output.write("first <b>line</b>\n\n  indented\n");
  const page = await openPage(context, PHONE);
  await visit(page, `${site.url}@t1`);

  await page.click(".matrix [data-status=building]");
  await expect.poll(() => texts(page, "#step")).toEqual(["update · make.update"]);
  await output.write(`<script>alert(1)</script>${"long".repeat(100)}\n`, { operation: "test", step: "<i>check</i>" });
  await output.write("after a gap\n", { position: 9, operation: "test", step: "<i>check</i>" });

  await expect
    .poll(() => page.locator(".log > span").allTextContents())
    .toEqual([
      "first <b>line</b>\n\n  indented\n",
      `<script>alert(1)</script>${"long".repeat(100)}\n`,
      "Some output is left out here.",
      "after a gap\n",
    ]);
  expect([await texts(page, "#step"), await isWiderThanScreen(page)]).toEqual([["test · <i>check</i>"], false]);
  await site.report(task, "error", { "test-status": "error", "test-log": "error: it broke\n" });
  await page.waitForURL(/\/log\//);
  expect(await page.innerText(".notice.bad")).toContain("error: it broke");
});

test("a request's page describes its packages, and links their published dependencies", async (context) => {
  const site = await startBuildSite(PUBLISHING);
  await publish(site, "libbolt", "1.2.0");
  await publish(site, "libcog", "0.1.0");
  await site.queue("t1", [
    `libcog\n${LINUX}\ndepends: * build2 >= 0.17.0`,
    `libgear\ndescription: Turns *smoothly* <script>alert(1)</script>\ndescription-type: text/markdown\n${LINUX}
depends: libcog == 1.0.0\ndepends: libbolt ^1.0.0 | libnut`,
  ]);
  const page = await openPage(context);

  await visit(page, `${site.url}@t1`);
  expect(await texts(page, "#packages li")).toEqual([
    "libcog 1.0.0 A package",
    "libgear 1.0.0 A package Depends on libcog == 1.0.0 · libbolt ^1.0.0 or libnut",
  ]);
  const links = await page.locator("#packages .small a").evaluateAll((all) => all.map((link) => link.pathname));
  expect(links).toEqual(["/libbolt"]);

  await page.click("#packages >> text=libgear");
  expect(await texts(page, "#description .prose, #description em")).toEqual([
    "Turns smoothly <script>alert(1)</script>",
    "smoothly",
  ]);
  expect(await texts(page, ".rows.tight li")).toEqual(["libcog == 1.0.0", "libbolt ^1.0.0 or libnut"]);
  const { packages } = await json(site, "@t1/-/api/matrix");
  expect(packages.map(({ name, depends }) => [name, depends.length])).toEqual([
    ["libcog", 1],
    ["libgear", 2],
  ]);
});

testOnBothDatabases("a failure is compared with the last request for the same repository", async ({ config }) => {
  const site = await startBuildSite(config);
  const at = (name) => ({ repository: { ...REPOSITORY, name } });
  async function request(id, version, status, settings = {}) {
    await site.pass(60);
    await site.queue(id, [`libgear/${version}\n${LINUX}`], settings);
    if (!status) return site.send(`?ci-cancel=${id}&reason=x`);
    const task = await site.take();
    await site.pass(125);
    await site.report(task, status);
    const [{ result }] = (await json(site, `@${id}/-/api/builds`)).items;
    const html = await (await site.fetch(`@${id}`)).text();
    return {
      ...result.previous,
      shown: /<small>\s*2 min \d+ s(.*?)<\/small>/s
        .exec(html)[1]
        .replace(/<.*?>|·/g, "")
        .trim(),
      html,
    };
  }

  expect(await request("first", "1.0.0", "error")).toMatchObject({ shown: "" });
  expect(await request("same", "1.0.1", "abort")).toMatchObject({ shown: "failed before too", version: "1.0.0" });
  expect(await request("mended", "1.0.2", "warning", at("git:example.org/tide#topic"))).toMatchObject({ shown: "" });
  await request("another", "9.0.0", "error", at("git:example.org/tide-pool#main"));
  await request("canceled", "1.0.3", undefined);
  expect(await request("hidden", "1.0.4", "error", { isPrivate: true })).toMatchObject({
    shown: "new failure",
    status: "warning",
    log: expect.stringMatching(/^\/@mended\/libgear\/1\.0\.2\/log\//),
  });
  const last = await request("last", "1.0.5", "error", { isPrivate: true });
  expect([last.shown, last.log, last.html.includes("@hidden")]).toEqual(["failed before too", undefined, false]);
  expect(await request("public", "1.0.6", "error")).toMatchObject({ shown: "new failure", version: "1.0.2" });
});
