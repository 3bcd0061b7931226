import { expect, test } from "vitest";
import { startSite } from "../support/site.js";
import { isWiderThanScreen, openPage, PHONE, texts, visit } from "./browser.js";
import { json, PUBLISHING, publish } from "./packages.js";

async function startGarden(options = {}) {
  const site = await startSite({ ...PUBLISHING, "repository-section": ["stable", "testing"], ...options });
  const into = (section) => ({ fields: { section } });
  await publish(site, "libAlder", "1.9.0+2", { project: "Trees" }, into("stable"));
  await publish(site, "libAlder", "1.10.0", { project: "Trees" }, into("testing"));
  await publish(site, "libclover", "1.9.0", { project: "herbs", summary: "<b>Lucky</b>" }, into("stable"));
  await publish(site, "moss-tool", "2.0.0", {}, into("stable"));
  return site;
}

test("each filter selects versions, under its short and its long name", async () => {
  const site = await startGarden({ host: "https://pkg.example.org" });
  const all = "libclover/1.9.0 moss-tool/2.0.0 libAlder/1.10.0 libAlder/1.9.0+2";
  const cases = {
    "": all,
    "pn=*&pv=*&pr=&rp=*&rv=*": all,
    "pn=lib": "",
    "pn=LIB[a-b]*": "libAlder/1.10.0 libAlder/1.9.0+2",
    "name=m*l": "moss-tool/2.0.0",
    "pv=1.9": "libclover/1.9.0 libAlder/1.9.0+2",
    "version=1.9.0+2": "libAlder/1.9.0+2",
    "pv=1.9.0+0": "libclover/1.9.0",
    "pv=~": "",
    "pr=moss-*": "moss-tool/2.0.0",
    "project=[!h]ree?&rp=stable": "libAlder/1.9.0+2",
    "repository=pkg:example.org/testing": "libAlder/1.10.0",
    "rp=pkg:example.org/other": "",
    "rv=unreviewed": all,
    "reviews=reviewed": "",
  };
  for (const [query, expected] of Object.entries(cases)) {
    const { items } = await json(site, `-/api/advanced-search?${query}`);
    expect(items.map(({ name, version }) => `${name}/${version}`).join(" "), query).toBe(expected);
  }
});

test("the form filters, and the pager keeps the filters", async (context) => {
  const site = await startGarden({ "search-page-entries": 1, root: "/pkg/" });
  const page = await openPage(context, PHONE);
  await visit(page, site.url);
  await page.click("text=Advanced search");
  await page.getByLabel("Package", { exact: true }).fill("lib*");
  await page.getByLabel("Repository").selectOption({ label: "stable" });
  await page.click("form button");
  await page.waitForURL(/rp=/);
  expect(await texts(page, "tbody th a, tbody td:nth-child(3)")).toEqual(["libclover 1.9.0", "<b>Lucky</b> MIT"]);
  expect(await isWiderThanScreen(page)).toBe(false);

  await page.click("text=Next");
  await page.waitForURL(/&p=1/);
  expect(await texts(page, "tbody th a")).toEqual(["libAlder 1.9.0+2"]);
  expect(await texts(page, "option:checked")).toEqual(["stable"]);
});
