import fs from "node:fs";
import { expect, test } from "vitest";
import { createBuildSite, startBuildSite } from "../support/builds.js";
import { writeFiles } from "../support/scratch.js";
import { isWiderThanScreen, openPage, PHONE, texts, visit } from "./browser.js";
import { createToken, json, PUBLISHING, publish, sha256 } from "./packages.js";

const LOG = "@t1/libgear/1.0.0/log/x86_64-linux-gnu/linux-gcc/default/public/0.17.0";
const LINUX_ONLY = "libgear\nbuilds: -windows; Not ported.";

const FAILURE = {
  "configure-status": "success",
  "update-status": "error",
  "configure-log": "probe.c:1: error: only a probe\n",
  "update-log": `${"c++ gear.cxx\n".repeat(400)}gear.cxx:3:5: error: no <script>alert(1)</script>\nerror: failed\n`,
};

const text = async (site, target) => (await site.fetch(target)).text();
const rows = (page) => texts(page, ".matrix tbody tr");

test("a request's page says why nothing runs, then follows its builds without a reload", async (context) => {
  const site = await startBuildSite({ root: "/ci/" });
  await site.queue("t1", [LINUX_ONLY, "libcog"]);
  const page = await openPage(context);

  await visit(page, `${site.url}@t1`);
  await page.evaluate(() => Object.assign(window, { sameDocument: true }));
  expect(await texts(page, "h1, .chips .status")).toEqual(["CI request queued", "3 queued"]);
  expect(await page.innerText(".notice")).toContain("No agent has asked for work lately.");
  expect(await texts(page, ".matrix thead th")).toEqual(["Configuration", "libcog 1.0.0", "libgear 1.0.0"]);
  expect((await rows(page))[1]).toMatch(/^windows-msvc x86_64-microsoft-win32\S* queued excluded .*ot ported/);

  const tasks = await site.takeAll({ machines: ["linux-gcc_12", "windows-msvc_17"] });
  await expect.poll(() => texts(page, "h1, .chips .status, .notice")).toEqual(["CI request building", "3 building"]);
  for (const task of tasks)
    await (task.task.name === "libgear" ? site.report(task, "error", FAILURE) : site.report(task));
  await expect.poll(() => texts(page, "h1, .chips .status")).toEqual(["CI request error", "2 success", "1 error"]);
  expect((await rows(page))[0]).toMatch(/^linux-gcc x86_64-linux-gnu success \d+ s error \d+ s$/);
  expect([await page.title(), await page.isVisible("#cancel")]).toEqual(["CI request: error", false]);
  expect(await page.evaluate(() => window.sameDocument)).toBe(true);

  await page.click(".matrix [data-status=error]");
  await page.click("text=First error");
  const line = page.locator(".log > :has(:target)");
  expect(await line.innerText()).toBe("gear.cxx:3:5: error: no <script>alert(1)</script>");
  const { y } = await line.boundingBox();
  expect(y > 0 && y < page.viewportSize().height).toBe(true);
});

test("a request whose every configuration is excluded names the rule", async () => {
  const site = await startBuildSite();
  await site.queue("t1", ["libgear\nbuild-exclude: **; Only <b>for</b> toasters."]);
  const html = await text(site, "@t1/");
  expect(html).toContain("<title>CI request: no builds</title>");
  expect(html).toMatch(/libgear\/1\.0\.0 is not built for linux-gcc, windows-msvc: .*nly &lt;b&gt;for/);
});

test("a log is upstream's plain text for any client but a browser, and stays during a rebuild", async () => {
  const site = await startBuildSite({ "tenant-name": "request", "build-forced-rebuild-timeout": 0 });
  await site.queue("t1", [LINUX_ONLY]);
  const task = await site.take();
  expect(await text(site, LOG)).toBe("package build configuration expired: state is building\n");
  await site.report(task, "error", FAILURE);

  const header = `request: t1

package:           libgear
version:           1.0.0
toolchain:         public-0.17.0
target:            x86_64-linux-gnu
target config:     linux-gcc
package config:    default
build machine:     linux-gcc_12 -- A machine
timestamp:         TIME UTC

`;
  const log = async (target) => (await text(site, target)).replace(/\d{4}-\d\d-\d\d \d\d:\d\d:\d\d/, "TIME");
  const whole = `${header}configure: success\nupdate: error\n\n${FAILURE["configure-log"]}${FAILURE["update-log"]}`;
  expect(await log(LOG)).toBe(whole);
  expect(await log(`${LOG}/configure`)).toBe(`${header}configure: success\n\n${FAILURE["configure-log"]}`);
  expect(await log(`${LOG}/test`)).toBe("package build configuration expired: no operation\n");
  const inBrowser = await site.fetch(`${LOG}?f=text`, { headers: { accept: "text/html" } });
  expect(inBrowser.headers.get("content-type")).toBe("text/plain; charset=utf-8");

  await site.fetch(
    "@t1?build-force&pn=libgear&pv=1.0.0&tg=x86_64-linux-gnu&tc=linux-gcc&pc=default&tn=public&tv=0.17.0&reason=r",
  );
  await expect.poll(() => site.take()).toBeDefined();
  expect(await log(LOG)).toBe(whole);
  expect(await text(site, "@t1/")).toContain(`<a href="/${LOG}">last: error</a>`);
});

test("force and cancel take a token, with JavaScript and without", async (context) => {
  const site = createBuildSite({ "require-token": "control" });
  const token = await createToken(site, "control");
  await site.start();
  await site.queue("t1", ["libgear"]);
  await site.report(await site.take());

  const plain = await openPage(context, {
    javaScriptEnabled: false,
    httpCredentials: { username: "any", password: token },
  });
  await plain.goto(`${site.url}@t1/?builds`);
  await plain.click("a:text-is('rebuild')");
  await plain.fill("#reason", "flaky");
  await plain.click("#rebuild button");
  await expect.poll(() => plain.innerText("body")).toContain("Rebuilding in 600 seconds.");

  const page = await openPage(context);
  await visit(page, `${site.url}@t1/`);
  await page.click("#cancel summary");
  await page.fill("#reason", "wrong <i>branch</i>");
  await page.fill("#token", "wrong");
  await page.click("#cancel button");
  await expect.poll(() => texts(page, "#cancel .notice")).toEqual(["the token is unknown or revoked"]);
  await page.fill("#token", token);
  await page.click("#cancel button");
  await expect
    .poll(() => texts(page, "h1, #cancel .notice"))
    .toEqual(["CI request canceled", "CI request t1 has been canceled"]);
  expect(await page.innerText("main")).toContain("The request was canceled: wrong <i>branch</i>");
});

test("the list filters by upstream's parameters, and fits a phone", async (context) => {
  const site = await startBuildSite({ "build-page-entries": 2 });
  await site.queue("t1", ["libgear/1.0.0+1", "libcog", "wheel"]);
  await site.queue("hidden", ["libsecret"], { isPrivate: true });
  for (const task of await site.takeAll())
    await (task.task.name === "libgear" ? site.report(task, "error", FAILURE) : site.report(task));
  const names = async (query) => (await json(site, `-/api/builds?${query}`)).items.map(({ name }) => name).sort();
  expect(await names("pn=lib*")).toEqual(["libcog", "libgear"]);
  expect(await names("pv=1.0.0+1&th=public-0.17.0&tg=x86_64-*&tc=linux*&pc=default&rs=warning")).toEqual(["libgear"]);
  expect(await names("tc=windows*")).toEqual([]);
  expect(await names("rs=unbuilt&pn=wheel")).toEqual(["wheel"]);
  for (const query of ["rs=bad", "p=x", "pn=%00"])
    expect((await site.fetch(`?builds&${query}`)).status, query).toBe(400);

  const page = await openPage(context, PHONE);
  await visit(page, `${site.url}?builds`);
  expect(await texts(page, ".pager a")).toEqual(["1", "2", "Next"]);
  expect(await page.content()).not.toMatch(/libsecret|@hidden/);
  await page.fill("#filter-builds", "lib*");
  await page.selectOption("#filter-rs", "error");
  await page.click(".filters button");
  await expect.poll(() => texts(page, "tbody th")).toEqual(["libgear 1.0.0+1 tenant t1"]);
  const firstError = await page.getAttribute("text=first error", "href");
  for (const target of [page.url(), "@t1/", "@t1/?builds", "?build-configs", firstError]) {
    await visit(page, new URL(target, site.url).href);
    expect(await isWiderThanScreen(page), target).toBe(false);
  }
  expect(await page.innerText(".log > :has(:target)")).toContain("gear.cxx:3:5: error");
});

test("build configurations are listed by class, without hidden ones or arguments", async () => {
  const buildtab = `linux* one x86_64-linux-gnu "all default gcc-12:gcc" config.secret=1\nlinux* two x86_64-linux-gnu "all hidden"\n`;
  const site = await startBuildSite({}, { buildtab });
  await site.take();
  const names = async (query) => (await json(site, `-/api/build-configs?${query}`)).items.map(({ name }) => name);
  expect([await names(""), await names("class=gcc"), await names("class=hidden")]).toEqual([["one"], ["one"], ["two"]]);
  const html = await text(site, "?build-configs=gcc");
  expect(html).toContain(">gcc-12 : gcc</a>");
  expect(html).toContain("linux-gcc_12");
  expect(html).not.toContain("secret");
  expect(await text(site, "?build-configs=icc")).toBe("unknown configuration class icc\n");
});

test("a request's status, matrix and builds are there as JSON and as a badge", async () => {
  const site = await startBuildSite();
  await site.queue("t1", [LINUX_ONLY], {
    repository: { url: "https://ada:secret@git.example.org/a.git", type: "git", name: "git:example.org/a" },
  });
  const badge = async () => /aria-label="(.*?)"/.exec(await text(site, "@t1/-/badge.svg"))[1];
  expect(await badge()).toBe("build: queued");
  await site.report(await site.take(), "error", FAILURE);
  expect(await badge()).toBe("build: error");

  const tenant = { id: "t1", repository: "https://git.example.org/a.git", link: "/@t1/" };
  expect(await json(site, "@t1/-/api/status")).toMatchObject({
    tenant,
    status: "error",
    finished: true,
    total: 1,
    counts: { error: 1, queued: 0 },
  });
  expect((await json(site, "-/api/tenants")).items).toMatchObject([tenant]);
  const build = { name: "libgear", status: "error", toolchain: { name: "public" }, result: { log: `/${LOG}` } };
  expect((await json(site, "@t1/-/api/matrix")).rows).toMatchObject([
    { name: "libgear", cells: [{ builds: [build] }, { builds: [], excluded: expect.any(String) }] },
  ]);
  expect(
    await json(site, "@t1/-/api/builds/libgear/1.0.0/x86_64-linux-gnu/linux-gcc/default/public/0.17.0"),
  ).toMatchObject({
    ...build,
    problem: { operation: "update", severity: "error", line: 401, recognized: true },
  });
  for (const target of [
    "@t2/",
    "@t2/?builds",
    "@t2/-/api/status",
    "@t2/-/badge.svg",
    "@t1/libnone",
    "@t1/libgear/2.0.0",
    "@t1/libgear/x%20y",
  ]) {
    expect((await site.fetch(target)).status, target).toBe(404);
  }
});

test("a CI request's package shows its binary downloads", async () => {
  const site = await startBuildSite({ "bindist-root": "bindist" });
  await site.queue("t1", ["libgear\nproject: gears"]);
  const directory = site.path("bindist/t1/debian/debian12/gears/libgear/1.0.0");
  writeFiles(`${directory}/x86_64-2026-03-04T05:06:07Z`, {
    "gear.deb": "deb",
    "packages.sha256": `${sha256("deb")} *gear.deb\n`,
  });
  fs.symlinkSync("x86_64-2026-03-04T05:06:07Z", `${directory}/x86_64`);
  expect(await text(site, /href="([^"]*)">gear\.deb</.exec(await text(site, "@t1/libgear/1.0.0"))[1])).toBe("deb");
});

test("a published version shows its builds, and a package's badge follows its newest version", async () => {
  const site = await startBuildSite(PUBLISHING);
  const values = { builds: "linux" };
  await publish(site, "libgear", "1.0.0", values);
  await publish(site, "libgear", "1.1.0", values);
  await expect.poll(async () => (await json(site, "-/api/status")).total).toBe(2);
  for (const task of await site.takeAll()) await site.report(task, task.task.version === "1.0.0" ? "error" : "success");

  expect(await text(site, "libgear/1.0.0")).toContain(`data-status="error" href="/${LOG.slice("@t1/".length)}"`);
  expect(await text(site, "-/badge.svg?pn=libgear")).toContain("build: success");
  expect(await text(site, "-/badge.svg?pn=libgear&pv=1.0.0")).toContain("build: error");
  expect(await text(site, "?builds&view=matrix")).toContain("<title>Published packages: error</title>");
});
