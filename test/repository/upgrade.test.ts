import fs from "node:fs";
import path from "node:path";
import { expect, test } from "vitest";
import { openDatabase } from "../../src/platform/db/database.js";
import { migrateWithin } from "../../src/platform/db/migrate.js";
import { MIGRATIONS } from "../../src/site/migrations/list.js";
import { scratchDirectory, writeFiles } from "../support/scratch.js";
import { createSite } from "../support/site.js";
import { fails, fetchable, openHere, PUBLISH, packageOf, run, sha256, submit } from "./support.js";

const GENERATION = "2-0a1b2c3d";
const STALE = `: 1\nsha256sum: ${"0".repeat(64)}\n`;

function withTrailing({ file, bytes }, text) {
  const longer = Buffer.concat([bytes, Buffer.from(text)]);
  return { file, bytes: longer, sha256sum: sha256(longer) };
}

/**
 * An unsigned repository as the first release of brep stored it, which is without signature files. `stable` holds
 * tide/1.0.0, whose manifest ends in `lines` and whose index entry has `indexed` for them. `testing` is empty.
 */
async function storedByFirstRelease(lines = "", indexed = "", trailing = "") {
  const site = createSite({ ...PUBLISH, "repository-section": ["stable", "testing"] });
  const { file, bytes, sha256sum } = withTrailing(await packageOf("tide/1.0.0", lines), trailing);
  const header = `: 1\nsha256sum: ${sha256(": 1\n")}\n`;
  const entry =
    `:\nname: tide\nversion: 1.0.0\nsummary: A sample\nlicense: MIT\n${indexed}` +
    `bootstrap-build:\\\nproject = tide\n\n\\\nlocation: tide/${file}\nsha256sum: ${sha256sum}\n`;
  const sections = ["stable", "testing"];
  const records = [
    { format: 1, releases: 1, sections: sections.map((name) => [name, ": 1\n"]), owners: [["tide", "ci"]] },
    [entry.length, "stable", "tide", "1.0.0", `tide/${file}`, sha256sum, bytes.length, 86_400_000, "ci", []],
  ];
  writeFiles(site.path("repository"), { [`1/stable/tide/${file}`]: bytes });
  writeFiles(site.path("repository/index", GENERATION), {
    "records.jsonl": records.map((record) => `${JSON.stringify(record)}\n`).join(""),
    "stable,repositories.manifest": ": 1\n",
    "stable,packages.manifest": header + entry,
    "testing,repositories.manifest": ": 1\n",
    "testing,packages.manifest": header,
  });
  fs.symlinkSync(GENERATION, site.path("repository/index/current"));
  for (const section of sections) {
    fs.mkdirSync(site.path("repository/1", section), { recursive: true });
    for (const name of ["repositories.manifest", "packages.manifest"])
      fs.symlinkSync(`../../index/current/${section},${name}`, site.path("repository/1", section, name));
  }
  return site;
}

test("every section gains its signature file at the next start, and all else stays", async () => {
  const site = await storedByFirstRelease();
  // Adopting a repository of bpkg 0.18 in place left this behind.
  writeFiles(site.path("repository/1/stable"), { "signature.manifest": STALE });
  const before = [site.read("repository/1/stable/packages.manifest"), await run(site, "repo", "list")];
  expect(await fails(site, "repo", "verify")).toBe(
    "error: stable/signature.manifest: it does not match packages.manifest; run 'brep repo reindex'\n" +
      "error: testing/signature.manifest: it is missing; run 'brep repo reindex'\n",
  );

  await site.start();
  expect([site.read("repository/1/stable/packages.manifest"), await run(site, "repo", "list")]).toEqual(before);
  expect([fetchable(site, "stable"), fetchable(site, "testing")]).toEqual([["tide/1.0.0"], []]);
  expect(await run(site, "repo", "verify")).toBe("ok: 1 package version\n");

  await submit(site, "moon/1.0.0", { section: "testing" });
  const reply = await site.fetch("1/testing/signature.manifest");
  expect(reply.headers.get("cache-control")).toBe("no-cache");
  expect(await reply.text()).toBe(`: 1\nsha256sum: ${sha256(site.read("repository/1/testing/packages.manifest"))}\n`);
});

test("a change by a command or a handler program adds them too, with no server", async () => {
  const site = await storedByFirstRelease();
  await run(site, "repo", "owner", "tide", "--clear");
  expect([fetchable(site, "stable"), fetchable(site, "testing")]).toEqual([["tide/1.0.0"], []]);
});

test("a site from before yanks and the audit log gains both, and keeps its records and tokens", async () => {
  const site = await storedByFirstRelease();
  const removed = [{ key: "tide", version: "0.9.0", sha256sum: "0".repeat(64) }];
  const records = path.join("repository/index", GENERATION, "records.jsonl");
  writeFiles(site.directory, {
    [records]: site.read(records).replace("]]}", `]],"removed":${JSON.stringify(removed)}}`),
  });
  const database = await openDatabase({ stateDirectory: site.path("state") });
  await migrateWithin(database, new Map([...MIGRATIONS].filter(([name]) => name < "009")));
  const token = { sha256: sha256("secret"), name: "ci", scopes: "submit", created: 1, expires: null };
  await database.insertInto("tokens").values(token).execute();
  await database.destroy();

  expect(await run(site, "audit", "--json")).toBe("");
  await run(site, "repo", "yank", "tide/1.0.0", "--reason", "Ebbed");
  await run(site, "token", "revoke", "ci");
  expect(fetchable(site, "stable")).toEqual([]);
  expect(await run(site, "audit")).toMatch(/ yank +tide\/1.0.0 .*\n.* token-revoke +ci /);
  expect(await openHere(site).repository.current()).toMatchObject({
    yanked: [{ published: 86_400_000, publisher: "ci" }],
    owners: new Map([["tide", "ci"]]),
    removed,
  });
});

test.for([
  ["lost", (file) => fs.rmSync(file)],
  ["stale", (file) => fs.writeFileSync(file, STALE)],
])("a signature file that is %s behind its link is mended at the next start", async ([, damage]) => {
  const site = createSite(PUBLISH);
  const here = openHere(site);
  await here.publish("tide/1.0.0");
  await here.repository.idle();
  const file = site.path("repository/index/current/signature.manifest");
  fs.chmodSync(file, 0o644);
  damage(file);
  await site.start();
  expect(fetchable(site)).toEqual(["tide/1.0.0"]);

  const generation = fs.readlinkSync(site.path("repository/index/current"));
  await site.server.stop();
  await site.start();
  expect(fs.readlinkSync(site.path("repository/index/current"))).toBe(generation);
});

test("an unsigned repository that is adopted in place gets a signature file that follows its index", async () => {
  const site = createSite(PUBLISH);
  const { file, bytes } = await packageOf("tide/1.0.0");
  writeFiles(site.path("repository/1"), {
    "repositories.manifest": ": 1\n",
    "signature.manifest": STALE,
    [file]: bytes,
  });
  await run(site, "repo", "import", site.path("repository"));
  expect(fetchable(site)).toEqual(["tide/1.0.0"]);
  await openHere(site).publish("tide/1.1.0");
  expect(fetchable(site)).toEqual(["tide/1.0.0", "tide/1.1.0"]);
});

test("a published package that bpkg 0.18 cannot read stays and is named, and no other like it gets in", async () => {
  const obsolete = "requires: ? cli ; To build it.";
  const site = await storedByFirstRelease(obsolete, "requires: cli ? ; To build it.\n");
  await site.start();
  expect((await site.fetch("tide/1.0.0")).status).toBe(200);
  expect(await site.brep("repo", "verify")).toMatchObject({
    exitCode: 0,
    stderr:
      "warning: stable/tide/tide-1.0.0.tar.gz: tide-1.0.0/manifest:6:11: " +
      "bpkg 0.18 cannot read '? cli': write 'cli ?'; publish a new revision\n",
  });

  const moon = await packageOf("moon/1.0.0", obsolete);
  const refusal = "moon-1.0.0/manifest:6:11: bpkg 0.18 cannot read";
  expect((await submit(site, moon, { section: "stable" })).message).toContain(refusal);
  const source = scratchDirectory({ "stable/repositories.manifest": ": 1\n", [`stable/${moon.file}`]: moon.bytes });
  expect(await fails(site, "repo", "import", source)).toContain(refusal);
  writeFiles(site.path("repository/1/stable"), { [moon.file]: moon.bytes });
  expect((await site.brep("repo", "reindex", "--skip-invalid")).stderr).toContain(refusal);
  expect(fetchable(site, "stable")).toEqual(["tide/1.0.0"]);
});

test("reindex restores a constrains value that an import dropped, and an import keeps it", async () => {
  const site = await storedByFirstRelease("constrains: moon == $");
  expect(await fails(site, "repo", "verify")).toContain("differs from its manifest; run 'brep repo reindex'");
  await run(site, "repo", "reindex");
  const copy = createSite(PUBLISH);
  await run(copy, "repo", "import", site.path("repository"));
  for (const each of [site, copy])
    expect(each.read("repository/1/stable/packages.manifest")).toContain("\nconstrains: moon == 1.0.0\n");
});

test("a published archive with data after its end stays, and no other like it can be submitted", async () => {
  const site = await storedByFirstRelease("", "", "\0junk");
  await site.start();
  await run(site, "repo", "reindex");
  expect(await run(site, "repo", "verify")).toBe("ok: 1 package version\n");

  const moon = withTrailing(await packageOf("moon/1.0.0"), "\0junk");
  expect(await submit(site, moon, { section: "stable" })).toMatchObject({
    status: 400,
    message: expect.stringContaining("archive has data after the end of its gzip stream"),
  });
  expect(fetchable(site, "stable")).toEqual(["tide/1.0.0"]);
});
