import { expect, test } from "vitest";
import { found } from "../repository/loadtab/support.js";
import { MIRROR, refresh, startMirror, startOrigin } from "../repository/mirror/support.js";
import { isWiderThanScreen, openPage, PHONE, texts, visit } from "./browser.js";
import { json, publish } from "./packages.js";

const WAIT = { timeout: 30_000 };
const linksOf = ({ depends }) => depends.flatMap(({ alternatives }) => alternatives[0].packages);

async function startPair(options = {}) {
  const origin = await startOrigin();
  origin.offer([["libash/1.0.0", { depends: "libfern ^1.0.0" }], "libfern/1.0.0", "libfern/9.0.0"]);
  return { origin, site: await startMirror(origin, options) };
}

test("mirrored packages are marked and linked to, and never take the place of the site's own", async () => {
  const { origin, site } = await startPair();
  await publish(site, "libfern", "1.1.0");
  await publish(site, "zoo", "1.0.0", { depends: ["libash ^1.0.0", "libfern"] });

  const { items } = await json(site, "-/api/packages");
  expect(items.map(({ name, source }) => `${name} ${source?.kind}`)).toEqual([
    "libfern undefined",
    "zoo undefined",
    "libash mirror",
  ]);
  expect(await found(site, "rp=up&pn=libfern")).toEqual(["libfern/9.0.0 up", "libfern/1.0.0 up"]);
  expect((await json(site, "-/api/recent")).items.map(({ name }) => name)).toEqual(["zoo", "libfern"]);
  expect(linksOf(await json(site, "-/api/packages/zoo"))).toMatchObject([
    { link: "/libash", versionLink: "/libash/1.0.0" },
    { link: "/libfern" },
  ]);
  expect((await json(site, "-/api/packages/libfern/1.1.0")).newestVersion).toBe("1.1.0");

  const ash = await json(site, "-/api/packages/libash/1.0.0");
  expect(ash).toMatchObject({
    source: { kind: "mirror", name: "up", origin: `${origin.url}/1`, checked: expect.any(String) },
    repository: { location: `${site.url}${MIRROR}/stable` },
  });
  expect([ash.published, ash.archive.size]).toEqual([undefined, undefined]);
  for (const target of ["libash", "libash/1.0.0", "?advanced-search"])
    expect(await (await site.fetch(target)).text()).not.toMatch(/1970-|undefined/);
  expect(await (await site.fetch(ash.archive.link)).text()).toBe("libash/1.0.0");
  const [{ link, versionLink }] = linksOf(ash);
  expect(await json(site, `-/api/packages${link}`)).toMatchObject({ version: "9.0.0", source: { name: "up" } });
  expect(await json(site, `-/api/packages${versionLink}`)).toMatchObject({ version: "1.0.0", source: { name: "up" } });

  origin.offer(["libash/1.0.0", "libash/2.0.0"]);
  await refresh(site);
  await expect.poll(() => found(site, "rp=up"), WAIT).toEqual(["libash/2.0.0 up", "libash/1.0.0 up"]);
});

test("the pages show a mirror's age, and that its origin is down", async (context) => {
  const { origin, site } = await startPair({ "submit-handler": undefined, "repository-dir": undefined });
  const page = await openPage(context, PHONE);
  await visit(page, `${site.url}?packages=ash`);
  expect(await texts(page, ".rows h2")).toEqual(["libash 1.0.0 mirror: up"]);
  await visit(page, `${site.url}libash/1.0.0`);
  expect(await texts(page, "dt:text('Refreshed') + dd, .notice")).toEqual([expect.stringMatching(/now|ago/)]);

  origin.goDown();
  await expect(refresh(site)).rejects.toThrow();
  await expect.poll(async () => (await json(site, "-/api/about")).repositories[0].problem, WAIT).toBeDefined();
  for (const target of ["libash", "libash/1.0.0", "?about"]) {
    await visit(page, site.url + target);
    expect(await texts(page, ".notice")).toEqual([
      expect.stringMatching(/^The mirror up could not be refreshed .* was/),
    ]);
    expect(await isWiderThanScreen(page)).toBe(false);
  }
});
