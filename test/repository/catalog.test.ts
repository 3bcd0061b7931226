import fc from "fast-check";
import { expect, test } from "vitest";
import { parseVersion } from "../../src/build2/version.js";
import { removeReleases } from "../../src/repository/admin/remove.js";
import { Catalog } from "../../src/repository/catalog/catalog.js";
import { labelOf, newRelease } from "../../src/repository/release.js";
import { prepareRepository } from "../../src/repository/sections.js";
import { differences, EMPTY } from "../../src/repository/snapshot.js";
import { readSnapshot } from "../../src/repository/store/read.js";
import { createSite } from "../support/site.js";
import { IDENTITY, openHere, PUBLISH, packageOf, run } from "./support.js";

const ALL = { offset: 0, limit: 1000 };
const names = ({ items }) => items.map(({ name }) => name);

async function sample() {
  const site = createSite(PUBLISH, {
    "repository/settings/repositories.manifest":
      ": 1\nsummary: Ours\n:\nrole: prerequisite\nlocation: https://example.org/1\n",
  });
  const writer = openHere(site);
  const packages = {
    "libjson/1.9.0": "summary: Outdated words",
    "libjson/1.10.0": "summary: A C++ parser\nkeywords: serialization",
    "json/1.0.0": "depends: libjson",
    "rapidjson/1.0.0": "summary: A C parser",
    "Aardvark/1.0.0": "summary: Prints JSON\ndepends: other | LibJSON ^1.0.0",
    "abc-json/1.0.0": "",
    "zebra/1.0.0": "description: Reads json at the Café, 日本語",
  };
  for (const [label, lines] of Object.entries(packages)) await writer.publish(packageOf(label, lines));
  return { site, writer, catalog: await new Catalog(openHere(site).repository).current() };
}

test("search ranks names above summaries above descriptions", async () => {
  const { catalog } = await sample();
  const expected = {
    "": ["Aardvark", "abc-json", "json", "libjson", "rapidjson", "zebra"],
    " JSON ": ["json", "abc-json", "libjson", "rapidjson", "Aardvark", "zebra"],
    "abc-json": ["abc-json"],
    rapid: ["rapidjson"],
    pars: ["libjson", "rapidjson"],
    "c++ parser": ["libjson"],
    serialization: ["libjson"],
    cafe: ["zebra"],
    日本語: ["zebra"],
    outdated: [],
    "json nothing": [],
    "%": [],
    constructor: [],
  };
  for (const [query, found] of Object.entries(expected))
    expect(names(await catalog.search(query, ALL)), query).toEqual(found);

  await fc.assert(
    fc.asyncProperty(fc.constantFrom("", " JSON ", "pars"), fc.nat(8), fc.nat(8), async (query, offset, limit) => {
      const found = await catalog.search(query, { offset, limit });
      expect([found.total, names(found)]).toEqual([
        expected[query].length,
        expected[query].slice(offset, offset + limit),
      ]);
    }),
    { seed: 1 },
  );
});

test("versions, dependents, recent packages and the repository's own facts", async () => {
  const { catalog } = await sample();
  expect(catalog.versions("LIBJSON").map(labelOf)).toEqual(["libjson/1.10.0", "libjson/1.9.0"]);
  expect(labelOf(catalog.find("libjson", "1.9"))).toBe("libjson/1.9.0");
  for (const version of ["1.9.0+1", "2", "?"]) expect(catalog.find("libjson", version)).toBeUndefined();
  expect(names(await catalog.dependents("libjson", ALL))).toEqual(["Aardvark", "json"]);
  expect((await catalog.recent()).slice(0, 2).map(labelOf)).toEqual(["zebra/1.0.0", "abc-json/1.0.0"]);
  expect(catalog.own.sections).toMatchObject([
    { name: "", summary: "Ours", prerequisites: [{ location: "https://example.org/1" }] },
  ]);
  expect(catalog.own.certificate).toBeUndefined();
});

test("it follows what others publish, remove and sign", async () => {
  const { site, writer, catalog } = await sample();
  expect(names(await catalog.search("outdated", ALL))).toEqual([]);
  await writer.publish("json/1.0.0+1");
  await run(site, "repo", "remove", "libjson/1.10.0");
  await removeReleases(writer.repository, [{ name: "zebra", text: "zebra" }]);
  const fingerprint = (await run(site, "repo", "key", "--name", "example.org", ...IDENTITY)).trim();
  await catalog.current();

  expect(names(await catalog.search("json", ALL))).toEqual(["json", "abc-json", "libjson", "rapidjson", "Aardvark"]);
  expect(names(await catalog.search("outdated", ALL))).toEqual(["libjson"]);
  expect(names(await catalog.search("parser", ALL))).toEqual(["rapidjson"]);
  expect(names(await catalog.dependents("libjson", ALL))).toEqual(["Aardvark"]);
  expect(labelOf(catalog.find("json", "1.0.0"))).toBe("json/1.0.0+1");
  expect((await catalog.recent()).map(({ name }) => name)).toEqual([
    "json",
    "abc-json",
    "Aardvark",
    "rapidjson",
    "libjson",
  ]);
  expect(catalog.packageCount).toBe(5);
  expect(catalog.own.certificate).toMatchObject({
    fingerprint,
    name: "example.org",
    organization: "Example, Inc",
    email: "admin@example.org",
  });
});

test("a reader that catches up has what a new reader has, and keeps the releases that stayed", async () => {
  const site = createSite(PUBLISH);
  const [writer, reader] = [openHere(site).repository, openHere(site).repository];
  await prepareRepository(writer, new Map());
  const releaseOf = (number) => {
    const [name, version] = [`lib${number % 5}`, parseVersion(`1.${number}`)];
    const facts = {
      section: "",
      name,
      version,
      location: `${number}`,
      sha256sum: "",
      size: 0,
      published: 0,
      replaced: [],
    };
    return newRelease(facts, [["name", name]]);
  };

  await fc.assert(
    fc.asyncProperty(fc.uniqueArray(fc.nat(30), { maxLength: 25 }), async (numbers) => {
      const before = await reader.current();
      await writer.change((draft) => {
        for (const release of [...draft.releases]) draft.unlist(release);
        for (const number of numbers) draft.add(releaseOf(number));
      });
      const after = await reader.current();
      expect(after).toEqual(await readSnapshot(reader.layout, EMPTY));
      const [old, now] = [before, after].map(({ releases }) => releases.map(labelOf));
      const { added, removed } = differences(before, after);
      expect(added.map(labelOf)).toEqual(now.filter((label) => !old.includes(label)));
      expect(removed.map(labelOf)).toEqual(old.filter((label) => !now.includes(label)));
    }),
    { seed: 1, numRuns: 25 },
  );
});

test("changes during the making of the indexes, and very large ones, leave them right", async () => {
  const listed = (count, from = 0) =>
    Array.from({ length: count }, (_, index) => {
      const name = `lib${String(from + index).padStart(5, "0")}`;
      const facts = { section: "", name, version: parseVersion("1.0.0"), location: name, sha256sum: "", replaced: [] };
      return newRelease(facts, Object.entries({ name, summary: "Common words", depends: "libbase" }));
    });
  const first = listed(5000);
  let snapshot = { ...EMPTY, releases: first };
  const catalog = await new Catalog({ current: async () => snapshot }).current();
  const totalsAfter = async (releases) => {
    catalog.prepare();
    snapshot = { ...EMPTY, releases };
    await catalog.current();
    return [(await catalog.search("common", ALL)).total, (await catalog.dependents("libbase", ALL)).total];
  };
  expect(await totalsAfter([...first.slice(2, -1), ...listed(1, 9000)])).toEqual([4998, 4998]);
  expect(names(await catalog.search("common", { offset: 4996, limit: 9 }))).toEqual(["lib04998", "lib09000"]);
  expect(await totalsAfter(first.slice(3000))).toEqual([2000, 2000]);
});
