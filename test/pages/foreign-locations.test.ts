import { expect, test } from "vitest";
import { cacheOf } from "../repository/loadtab/support.js";
import { MIRROR, startMirror, startOrigin } from "../repository/mirror/support.js";
import { startSite } from "../support/site.js";
import { json } from "./packages.js";

const aboutPage = async (site) => (await (await site.fetch("?about")).text()).replaceAll("&#39;", "'");

test("a section that a mirror's origin has named stays one word in commands, and one path in locations", async () => {
  const origin = await startOrigin();
  const section = "x;date $(id)";
  origin.offer(["libash/1.0.0"], { links: [{ role: "complement", location: `../${section}` }] });
  origin.offer(["libfern/1.0.0"], { section });
  const site = await startMirror(origin);

  const { repository, archive } = await json(site, "-/api/packages/libfern/1.0.0");
  expect(repository.location).toBe(`${site.url}${MIRROR}/x%3Bdate%20%24(id)`);
  expect(await aboutPage(site)).toContain(`bpkg add '${repository.location}'\n`);
  expect(await (await fetch(`${repository.location}/packages.manifest`)).text()).toContain("libfern");
  expect(await (await site.fetch(archive.link)).text()).toBe("libfern/1.0.0");
});

test("the credentials in a listed repository's links are not shown", async () => {
  const links = ["https://ada:secret@pkg.example.org/1/base", "../testing"];
  const repositories = `: 1\n${links.map((link) => `:\nrole: prerequisite\nlocation: ${link}\n`).join("")}`;
  const loadtab = "https://pkg.example.org/1/stable stable cache:stable\n";
  const site = await startSite({ loadtab: "loadtab" }, { loadtab, ...cacheOf("stable", [], repositories) });

  const [{ prerequisites }] = (await json(site, "-/api/about")).repositories[0].sections;
  expect(prerequisites.map(({ location }) => location)).toEqual(["https://pkg.example.org/1/base", "../testing"]);
  expect(await aboutPage(site)).not.toContain("secret");
});
