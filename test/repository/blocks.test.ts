import { expect, test } from "vitest";
import { parseVersion } from "../../src/build2/version.js";
import { indexPieces } from "../../src/repository/index-format.js";
import { labelOf, newRelease } from "../../src/repository/release.js";
import { createSite } from "../support/site.js";
import { openHere, PUBLISH, seeded, sha256 } from "./support.js";

test("commits that reuse earlier work write what a commit from nothing would", async () => {
  const site = createSite(PUBLISH);
  const writers = [openHere(site).repository, openHere(site).repository];
  const random = seeded("blocks");
  const pick = (items) => items[Math.floor(random() * items.length)];
  function someRelease() {
    const name = `lib${sha256(String(random())).slice(0, 12)}`;
    const place = { section: pick(["a", "a", "b"]), location: `${name}.tar.gz`, sha256sum: sha256(name) };
    const metadata = { ...place, name, version: parseVersion("1.0.0"), size: 1, published: 1, replaced: [] };
    return newRelease(metadata, [["name", name]]);
  }
  const changes = [
    (draft) => draft.add(someRelease()),
    (draft) => draft.unlist(pick(draft.releases)),
    (draft) => draft.unlist(draft.releases.at(-1)),
    (draft) => draft.yank(draft.releases[0], { reason: "x", time: 1 }),
    (draft) => draft.setSection("a", `: 1\nsummary: ${random()}\n`),
    (draft) => Array.from({ length: 300 }, () => draft.add(someRelease())),
    (draft) => draft.releases.slice(100, 400).map((release) => draft.unlist(release)),
  ];
  await writers[0].change((draft) => {
    for (const section of ["a", "b"]) draft.setSection(section, ": 1\n");
    for (let count = 0; count < 2000; count++) draft.add(someRelease());
  });

  for (let round = 0; round < 5 * changes.length; round++) {
    const [writer, reader] = random() < 0.8 ? writers : writers.toReversed();
    await writer.change(changes[round % changes.length]);
    const { releases, sections } = await writer.current();
    for (const [section, repositories] of sections) {
      const checksum = sha256(Buffer.concat(indexPieces(releases, section, repositories)));
      expect(sha256(site.read("repository/1", section, "packages.manifest"))).toBe(checksum);
      expect(site.read("repository/1", section, "signature.manifest")).toContain(checksum);
    }
    expect((await reader.current()).releases.map(labelOf)).toEqual(releases.map(labelOf));
  }
});
