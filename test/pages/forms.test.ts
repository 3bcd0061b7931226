import { randomBytes } from "node:crypto";
import fs from "node:fs";
import { expect, test } from "vitest";
import { CI, createSite, SUBMIT, startSite } from "../support/site.js";
import { isWiderThanScreen, openPage, overPlainHttp, PHONE, texts, visit } from "./browser.js";
import { createToken, sha256 } from "./packages.js";

const FORMS = { ...SUBMIT, ...CI, "submit-form": "builtin:default", "ci-form": "builtin:default" };
const REPOSITORY = "https://git.example.org/gears.git#main";

const fileOf = (buffer) => ({ name: "libgear-1.0.0.tar.gz", mimeType: "application/gzip", buffer });
const request = (site, data) => Object.fromEntries(site.manifest(data, site.list(data)[0], "request.manifest"));

test("the submit form computes the checksum, sends the archive and shows the result", async (context) => {
  const site = await startSite({ ...FORMS, root: "/pkg/" });
  const page = await openPage(context);
  const bytes = randomBytes(50_000);

  await visit(page, `${site.url}?submit`);
  await page.setInputFiles("#archive", fileOf(bytes));
  await expect.poll(() => page.inputValue("#sha256sum")).toBe(sha256(bytes));
  await page.press("#sha256sum", "Enter");

  const reference = sha256(bytes).slice(0, 12);
  await expect
    .poll(() => texts(page, ".notice.good:focus"))
    .toEqual([`package submission is queued Reference: ${reference}`]);
  expect(fs.readFileSync(site.path("submit-data", reference, "libgear-1.0.0.tar.gz")).equals(bytes)).toBe(true);
  expect(Object.keys(request(site, "submit-data")).sort()).toEqual([
    "archive",
    "client-ip",
    "sha256sum",
    "timestamp",
    "user-agent",
  ]);

  await page.click("button[type=submit]");
  await expect.poll(() => texts(page, ".notice.bad .message")).toEqual(["duplicate submission"]);
});

test("a dropped file is hashed in slices without crypto.subtle, and its upload shows progress", async (context) => {
  const site = await startSite(FORMS);
  const page = await openPage(context);
  const bytes = Buffer.from(Uint8Array.from({ length: 5_000_001 }, (_, index) => index % 251));

  await visit(page, overPlainHttp(`${site.url}?submit`));
  expect(await page.evaluate(() => crypto.subtle)).toBeUndefined();
  await page.evaluate((length) => {
    const activity = document.querySelector("[data-activity]");
    window.seen = new Set();
    new MutationObserver((changes) => {
      for (const { addedNodes } of changes) if (addedNodes[0]) window.seen.add(addedNodes[0].textContent);
    }).observe(activity, { childList: true });
    const dataTransfer = new DataTransfer();
    dataTransfer.items.add(new File([Uint8Array.from({ length }, (_, index) => index % 251)], "libgear-1.0.0.tar.gz"));
    document
      .querySelector(".drop")
      .dispatchEvent(new DragEvent("drop", { dataTransfer, bubbles: true, cancelable: true }));
    // Sent before the checksum can be ready.
    document.querySelector("form").requestSubmit();
  }, bytes.length);

  await page.waitForSelector(".notice.good");
  expect(request(site, "submit-data").sha256sum).toBe(sha256(bytes));
  expect(await page.evaluate(() => [...window.seen])).toEqual([
    "Computing the checksum…",
    "Sending…",
    "Waiting for the server…",
  ]);
});

test("an archive over the limit is not sent, and a lost server is reported", async (context) => {
  const site = await startSite({ ...FORMS, "submit-max-size": 4096 });
  const page = await openPage(context);
  await visit(page, `${site.url}?submit`);

  await page.setInputFiles("#archive", fileOf(randomBytes(5000)));
  await page.click("button[type=submit]");
  await expect
    .poll(() => texts(page, ".notice.bad"))
    .toEqual(["libgear-1.0.0.tar.gz is larger than this server's limit of 4 KiB."]);
  expect(site.log).not.toContain("POST");

  await site.server.stop();
  await page.setInputFiles("#archive", fileOf(randomBytes(10)));
  await page.click("button[type=submit]");
  await expect.poll(() => texts(page, ".notice.bad")).toEqual(["The connection failed before the server answered."]);
});

test("both forms work without JavaScript, on a phone", async (context) => {
  const site = await startSite(FORMS);
  const page = await openPage(context, { ...PHONE, javaScriptEnabled: false });
  const bytes = randomBytes(100);

  await page.goto(`${site.url}?submit`);
  expect(await isWiderThanScreen(page)).toBe(false);
  await page.setInputFiles("#archive", fileOf(bytes));
  await page.fill("#sha256sum", sha256(bytes).toUpperCase());
  await page.click("button[type=submit]");
  await expect.poll(() => texts(page, "h1, .message")).toEqual(["Request accepted", "package submission is queued"]);

  await page.goto(`${site.url}?ci`);
  await page.fill("#repository", REPOSITORY);
  await page.click("button[type=submit]");
  await expect.poll(() => texts(page, "h1, .message")).toEqual(["Request accepted", "CI request is queued"]);
  expect(request(site, "ci-data").repository).toBe(REPOSITORY);
});

test("the CI form sends overrides, and links an accepted message but not a refusal", async (context) => {
  const handler = "#!/bin/sh\nprintf ': 1\\nstatus: 200\\nmessage: see https://ci.example.org/@1. <b>x</b>\\n'\n";
  const site = await startSite({ ...FORMS, "ci-handler": "handler" }, { handler });
  const page = await openPage(context);
  await visit(page, `${site.url}?ci`);

  await page.fill("#repository", REPOSITORY);
  await page.fill("#package", "<i> https://lure.example.org/");
  await page.click("button[type=submit]");
  await expect.poll(() => texts(page, ".notice.bad")).toEqual(["invalid package <i> https://lure.example.org/"]);
  expect(await page.locator(".notice a, .notice i").count()).toBe(0);

  await page.fill("#package", "libgear/1.0.0");
  await page.click("summary");
  await page.setInputFiles("#overrides", {
    name: "overrides",
    mimeType: "text/plain",
    buffer: Buffer.from(": 1\nbuilds: all\n"),
  });
  await page.click("button[type=submit]");
  await expect.poll(() => texts(page, ".notice.good .message")).toEqual(["see https://ci.example.org/@1. <b>x</b>"]);
  expect(await page.getAttribute(".notice a", "href")).toBe("https://ci.example.org/@1");
  expect(site.read("ci-data", site.list("ci-data")[0], "overrides.manifest")).toBe(": 1\nbuilds: all\n");
});

test("a token goes in its field, or without JavaScript in the browser's sign-in", async (context) => {
  const site = createSite({ ...FORMS, "require-token": "ci" });
  const token = await createToken(site, "ci");
  await site.start();
  const page = await openPage(context);

  await visit(page, `${site.url}?ci`);
  await page.fill("#repository", REPOSITORY);
  await page.fill("#token", "wrong");
  await page.click("button[type=submit]");
  await expect.poll(() => texts(page, ".notice.bad")).toEqual(["the token is unknown or revoked"]);
  await page.fill("#token", ` ${token} `);
  await page.click("button[type=submit]");
  await page.waitForSelector(".notice.good");
  expect(request(site, "ci-data")["token-name"]).toBe("ada");
  expect(JSON.stringify(request(site, "ci-data")) + site.log).not.toContain(token);

  const plain = await openPage(context, {
    javaScriptEnabled: false,
    httpCredentials: { username: "any", password: token },
  });
  await plain.goto(`${site.url}?ci`);
  expect(await plain.isVisible("#token")).toBe(false);
  await plain.fill("#repository", REPOSITORY);
  await plain.click("button[type=submit]");
  await expect.poll(() => texts(plain, "h1")).toEqual(["Request accepted"]);
});

const OWN_FORM = `<?xml version="1.0"?>
<!-- <form> in a comment -->
<style>#rules > b { color: rgb(1, 2, 3) }</style>
<form method="post" enctype="multipart/form-data">
  <p id="rules" style="margin-left: 7px"><b>Rules</b> <![CDATA[<apply> & more]]><br></br>Grüße</p>
  <textarea name="note"/>
  <table class="proplist"><tbody><tr><td id="pad"/><td><input type="file" name="archive" required=""/></td></tr></tbody></table>
  <input type="text" name="sha256sum" onfocus="this.title = 1 &lt; 2 &amp;&amp; 'focused'"/>
  <input type="submit" value="Send"/>
</form>
<script>if (1 &lt; 2) <![CDATA[document.body.dataset.ran = 2 > 1 && "yes";]]></script>
`.replaceAll("\n", "\r\n");

test("an operator's XHTML form keeps its structure, styles and scripts, and nothing else may run", async (context) => {
  const site = await startSite({ ...SUBMIT, "submit-form": "form.xhtml" }, { "form.xhtml": `\ufeff${OWN_FORM}` });
  const page = await openPage(context);
  const bytes = randomBytes(100);

  await visit(page, `${site.url}?submit`);
  expect(await page.innerText("#rules")).toBe("Rules <apply> & more\nGrüße");
  const style = (selector, name) => page.$eval(selector, (element, name) => getComputedStyle(element)[name], name);
  expect([await style("#rules", "marginLeft"), await style("#rules b", "color")]).toEqual(["7px", "rgb(1, 2, 3)"]);
  expect(await page.getAttribute("body", "data-ran")).toBe("yes");

  await page.evaluate(() =>
    document.body.append(Object.assign(document.createElement("script"), { text: "window.ran = 1" })),
  );
  expect(await page.evaluate(() => window.ran)).toBeUndefined();
  await expect.poll(() => page.faults.length).toBe(1);
  page.faults.length = 0;

  await page.fill("textarea", "for review");
  await page.setInputFiles("[name=archive]", fileOf(bytes));
  await page.fill("[name=sha256sum]", sha256(bytes));
  expect(await page.getAttribute("[name=sha256sum]", "title")).toBe("focused");
  await page.click("[type=submit]");
  await expect.poll(() => texts(page, "h1")).toEqual(["Request accepted"]);
  expect(request(site, "submit-data").note).toBe("for review");
});

test.for([
  { saved: "UTF-16", bytes: Buffer.from("\ufeff<p>Grüße €</p>", "utf16le") },
  {
    saved: "declared windows-1252",
    bytes: Buffer.from('<?xml version="1.0" encoding="windows-1252"?><p>Grüße \x80</p>', "latin1"),
  },
])("reads a form saved as $saved", async ({ bytes }) => {
  const site = await startSite({ ...CI, "ci-form": "form.xhtml" }, { "form.xhtml": bytes });
  expect(await (await site.fetch("?ci")).text()).toContain("<p>Grüße €</p>");
});

test("brep check names a form in an undeclared encoding", async () => {
  const site = createSite({ ...CI, "ci-form": "form.xhtml" }, { "form.xhtml": Buffer.from("<p>Grüße</p>", "latin1") });
  const { exitCode, stdout, stderr } = await site.brep("check");
  expect(exitCode).toBe(1);
  expect(stdout + stderr).toMatch(/ci-form: .*form\.xhtml is not valid utf-8; save it as UTF-8/);
});

test("a form describes itself as JSON, and offers the configured sections", async () => {
  const site = await startSite({
    ...FORMS,
    "require-token": "submit",
    "repository-dir": "repository",
    "repository-section": ["alpha=testing", "stable=stable"],
  });
  const terms = await site.fetch("?submit", { headers: { accept: "application/json" } });
  expect(await terms.json()).toEqual({ maxSize: 10485760, tokenRequired: true });
  expect(await (await site.fetch("?submit")).text()).toContain("<option>alpha</option><option>stable</option>");
});

test("the form and the empty repository's command name the sections that an import brought", async () => {
  const files = { "old/1/stable/repositories.manifest": ": 1\n", "old/1/testing/repositories.manifest": ": 1\n" };
  const site = await startSite({ ...FORMS, "submit-handler": "builtin:publish" }, files);
  const pageAt = async (address) => (await site.fetch(address)).text();
  expect(await pageAt("?submit")).not.toContain("<option>");
  expect(await pageAt("")).not.toContain("-F section=");

  expect((await site.brep("repo", "import", site.path("old"))).exitCode).toBe(0);
  expect(await pageAt("?submit")).toContain("<option>stable</option><option>testing</option>");
  expect(await pageAt("")).toContain("-F section=stable");
});
