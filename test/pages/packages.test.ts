import { X509Certificate } from "node:crypto";
import fs from "node:fs";
import { expect, test } from "vitest";
import { writeFiles } from "../support/scratch.js";
import { createSite, startSite } from "../support/site.js";
import { isWiderThanScreen, openPage, PHONE, texts, visit } from "./browser.js";
import { createToken, json, PUBLISHING, publish, sha256 } from "./packages.js";

test("an empty repository shows how to publish", async () => {
  const site = await startSite({ ...PUBLISHING, root: "/pkg/", "submit-form": "builtin:default" });
  const html = await (await site.fetch("")).text();
  expect(html).toContain("This repository has no packages yet.");
  expect(html).toContain(`bdep publish --control=none \\\n  --repository ${site.url}<`);
  expect(html).toContain('href="/pkg/?submit"');
});

test("a server without a repository still has a front page", async () => {
  const site = await startSite();
  for (const target of ["", "?about"])
    expect(await (await site.fetch(target)).text()).toContain("keeps no package repository");
  expect(await json(site, "-/api/packages")).toEqual({ query: "", total: 0, page: 0, pages: 0, items: [] });
  expect((await site.fetch("?builds")).status).toBe(501);
  expect((await site.fetch("@nobody/")).status).toBe(404);
});

test("a reader goes from a search to a version, its dependencies and its archive", async (context) => {
  const site = await startSite({ ...PUBLISHING, root: "/pkg/" });
  await publish(site, "libc++cog", "1.2.0+1", { topics: "rotation" });
  await publish(site, "libc++cog", "2.0.0", { topics: "rotation" });
  const values = {
    summary: "Turns things",
    license: ["MIT, Zlib", "Apache-2.0"],
    "description-file": "README.md",
    changes: "1.0.0: first <release>",
    depends: ["* build2 >= 0.17.0", "libc++cog ^1.0.0 ? ($config.cogs) | libelse; For teeth."],
  };
  const bytes = await publish(site, "libgear", "1.0.0", values, {
    files: { "README.md": "# libgear\n\nIt is **fast**.\n" },
  });
  const page = await openPage(context, { permissions: ["clipboard-read", "clipboard-write"] });

  await visit(page, site.url);
  expect(await texts(page, "aside li a")).toEqual(["libgear 1.0.0", "libc++cog 2.0.0", "libc++cog 1.2.0+1"]);
  await page.fill("[type=search]", "turns");
  await page.press("[type=search]", "Enter");
  await expect.poll(() => texts(page, "section h2")).toEqual(["libgear 1.0.0"]);

  await visit(page, new URL(await page.getAttribute("section h2 a.muted", "href"), site.url).href);
  expect(await texts(page, ".prose strong, .prose .plain")).toEqual(["fast", "1.0.0: first <release>"]);
  expect(await texts(page, ".rows li")).toEqual([
    "build2 >= 0.17.0 build-time",
    "libc++cog ^1.0.0 if $config.cogs or libelse For teeth.",
  ]);
  expect(await page.innerText(".facts")).toContain("MIT AND Zlib OR Apache-2.0");
  expect(await page.locator(".snippet pre").allInnerTexts()).toEqual([
    `:\nrole: prerequisite\nlocation: ${site.url}1`,
    "depends: libgear ^1.0.0",
    sha256(bytes),
  ]);
  await page.locator(".snippet button").nth(1).click();
  await expect.poll(() => page.evaluate(() => navigator.clipboard.readText())).toBe("depends: libgear ^1.0.0");
  const download = await site.fetch(await page.getAttribute("text=libgear-1.0.0.tar.gz", "href"));
  expect(sha256(Buffer.from(await download.arrayBuffer()))).toBe(sha256(bytes));

  await page.click(".rows >> text=^1.0.0");
  await expect
    .poll(() => texts(page, "h1, .notice, #dependents a"))
    .toEqual(["libc++cog 1.2.0+1", "The newest version is 2.0.0.", "libgear"]);
  await page.click("h1 a");
  await expect.poll(() => texts(page, "#versions li a")).toEqual(["2.0.0", "1.2.0+1"]);
});

test("a package's text never becomes markup, and never widens a phone's page", async (context) => {
  const site = await startSite(PUBLISHING);
  const hostile = `"'><img src=x onerror=alert(1)><script>alert(2)</script>${"W".repeat(120)}`;
  const readme = `${hostile}\n\n<iframe src="/"></iframe>\n\n[a](javascript:alert(3))\n\n![b](http://127.0.0.1:1/b.png)\n\n| ${"W".repeat(99)} |\n|:-:|\n`;
  await publish(site, "libgear", "1.0.0", {
    summary: hostile,
    license: `other: ${hostile}`,
    topics: hostile,
    "upstream-version": hostile,
    description: readme,
    "description-type": "text/markdown",
    changes: hostile,
    url: "javascript://example.org/alert(4)",
    "doc-url": 'https://example.org/#"onmouseover="alert(5)',
    email: `${hostile}?bcc=x@example.org`,
    depends: `libcog ? (a == '<img src=x>'); ${hostile}`,
  });
  const page = await openPage(context, PHONE);

  for (const target of [
    "",
    `?packages=${encodeURIComponent(hostile)}`,
    "libgear",
    "libgear/1.0.0?f=full",
    `libgear/${encodeURIComponent(hostile)}`,
  ]) {
    await visit(page, site.url + target);
    expect(await page.innerText("main"), target).toContain(hostile);
    expect(
      await page
        .locator("main :is(img, script, iframe, [onmouseover], [style], [href^=javascript], [href*='?bcc'])")
        .count(),
    ).toBe(0);
    expect(await isWiderThanScreen(page), target).toBe(false);
  }
});

test("upstream's page options are honoured", async (context) => {
  const site = await startSite({
    ...PUBLISHING,
    root: "/pkg/",
    "root-global-view": "about",
    logo: '<span class="mark"/><b style="color: red">Acme</b>',
    menu: ["Home=", "Find=?packages", "Docs=https://example.org/?a=b", "Up=/"],
    "search-title": "Our <things>",
    "search-description": "<em>Internal</em> use",
    "search-page-entries": 2,
    "search-pages": 1,
    "package-description": 5,
  });
  for (const name of ["liba", "libb", "libc"]) await publish(site, name, "1.0.0", { description: "0123456789" });
  const page = await openPage(context);

  await visit(page, site.url);
  expect(await texts(page, "h1, .logo > b, nav [aria-current]")).toEqual(["Acme", "Home", "About"]);
  const links = await page.$$eval(".masthead nav a", (all) => all.map((link) => link.getAttribute("href")));
  expect(links).toEqual(["/pkg/", "/pkg/?packages", "https://example.org/?a=b", "/"]);

  await visit(page, `${site.url}?packages`);
  expect(await page.title()).toBe("Our <things>");
  expect(await texts(page, "main em, section h2, .pager a")).toEqual([
    "Internal",
    "liba 1.0.0",
    "libb 1.0.0",
    "1",
    "Next",
  ]);
  await page.click("text=Next");
  await expect.poll(() => texts(page, "main em, section h2")).toEqual(["libc 1.0.0"]);

  await visit(page, `${site.url}liba`);
  expect(await texts(page, ".plain")).toEqual(["01234"]);
  await page.click("text=Read all of it");
  await expect.poll(() => texts(page, ".plain")).toEqual(["0123456789"]);
});

test("a signed repository shows its fingerprint, and a version its binary packages", async () => {
  const site = createSite({ ...PUBLISHING, host: "https://pkg.example.org", "bindist-root": "bindist" });
  expect((await site.brep("repo", "key", "--organization", "Acme", "--email", "pkg@example.org")).exitCode).toBe(0);
  const directory = "bindist/debian/debian12/libgear/libgear/1.0.0";
  const snapshot = "x86_64-2026-03-04T05:06:07Z";
  writeFiles(site.path(directory, snapshot), { "gear.deb": "deb", "packages.sha256": `${sha256("deb")} *gear.deb\n` });
  fs.symlinkSync(snapshot, site.path(directory, "x86_64"));
  await site.start();
  await publish(site, "libgear", "1.0.0");

  const { certificate } = await json(site, "-/api/about");
  expect(certificate.fingerprint).toBe(new X509Certificate(certificate.pem).fingerprint256);
  expect(await (await site.fetch("?about")).text()).toContain(`<code>${certificate.fingerprint}</code>`);
  const html = await (await site.fetch("libgear/1.0.0")).text();
  expect(html).toContain(`location: https://pkg.example.org/1\ntrust: ${certificate.fingerprint}<`);
  expect(await (await site.fetch(/href="([^"]*)">gear\.deb</.exec(html)[1])).text()).toBe("deb");
});

test("a long description is rendered whole for every reader, and the server still stops", async () => {
  const site = await startSite(PUBLISHING);
  const files = { "README.md": "- A *long* <script> list.\n".repeat(2000) };
  await publish(site, "libgear", "1.0.0", { "description-file": "README.md" }, { files });

  const pages = await Promise.all([1, 2].map(async () => (await site.fetch("libgear/1.0.0?f=full")).text()));

  for (const html of pages) expect(html.split("<li>A <em>long</em> &lt;script&gt; list.</li>")).toHaveLength(2001);
  expect(await site.servers[0].stop()).toBe(0);
});

test("the same data is there as JSON", async () => {
  const site = await startSite(PUBLISHING);
  await publish(site, "libcog", "1.0.0");
  const bytes = await publish(site, "libGear", "1.0.0+2", { depends: "libcog >= 1.0.0", description: "<b>" });
  const outline = {
    name: "libGear",
    version: "1.0.0+2",
    project: "libGear",
    summary: "The libGear package",
    license: "MIT",
    topics: [],
  };
  const listed = {
    ...outline,
    section: "",
    size: bytes.length,
    published: expect.stringMatching(/^\d{4}-.*:\d\dZ$/),
    link: "/libGear/1.0.0+2",
  };

  expect(await json(site, "-/api/packages?q=libgear")).toEqual({
    query: "libgear",
    total: 1,
    page: 0,
    pages: 1,
    items: [listed],
  });
  expect((await json(site, "-/api/recent")).items[0]).toEqual(listed);
  expect(await json(site, "-/api/packages/libcog")).toMatchObject({
    versions: { total: 1 },
    dependents: { items: [{ name: "libGear" }] },
  });
  expect(await json(site, "-/api/packages/libgear/1.0.0")).toMatchObject({
    ...outline,
    description: { type: "text/plain", text: "<b>" },
    depends: [
      {
        buildtime: false,
        alternatives: [{ packages: [{ name: "libcog", constraint: ">= 1.0.0", versionLink: "/libcog/1.0.0" }] }],
      },
    ],
    archive: { link: "/1/libGear/libGear-1.0.0+2.tar.gz", sha256sum: sha256(bytes) },
  });
  expect(await json(site, "-/api/packages/libnone")).toEqual({ status: 404, message: "package libnone not found" });
  expect(await json(site, "-/api/packages?p=-1")).toEqual({
    status: 400,
    message: "invalid parameter p: expected a page number, from 0",
  });
  for (const target of [
    "libcog/9.9.9",
    "libcog/no%00",
    "libcog/1.0.0/more",
    "@/../package.json",
    "@/hashes/%2e%2e%2f%2e%2e%2fejs/package.json",
  ]) {
    expect((await site.fetch(target)).status, target).toBe(404);
  }
});

test("every page has a strict policy, and a read token guards all but the assets", async () => {
  const site = createSite({ ...PUBLISHING, "require-token": "read" });
  const token = await createToken(site, "read");
  await site.start();
  await publish(site, "libgear", "1.0.0");

  for (const target of ["", "?about", "libgear", "libgear/1.0.0", "libnone"]) {
    const refused = await site.fetch(target, { headers: { accept: "text/html" } });
    const allowed = await site.fetch(target, { headers: { accept: "text/html", authorization: `Bearer ${token}` } });
    expect([refused.status, allowed.status]).toEqual([401, target === "libnone" ? 404 : 200]);
    for (const { headers } of [refused, allowed]) {
      expect(headers.get("content-security-policy")).toMatch(
        /^default-src 'none'; script-src 'self'; style-src 'self';.*frame-ancestors 'none'$/,
      );
    }
  }
  expect((await site.fetch("-/api/packages")).status).toBe(401);
  expect((await site.fetch("@/base.css")).headers.get("content-type")).toMatch(/^text\/css/);
});
