import fs from "node:fs";
import { expect, test } from "vitest";
import { fails, fetchable, IDENTITY, openHere, PUBLISH, packageOf, run, submit } from "../repository/support.js";
import { scratchDirectory, writeFiles } from "../support/scratch.js";
import { createSite, startSite } from "../support/site.js";

const SIGNABLE = { ...PUBLISH, host: "https://pkg.example.org" };

async function siteWith(labels, options = {}) {
  const site = createSite({ ...SIGNABLE, ...options });
  const here = openHere(site);
  for (const label of labels) await here.publish(label);
  await here.repository.idle();
  return site;
}

/** Archives by path, from directories by label. */
async function archives(places) {
  const entries = Object.entries(places).map(async ([label, directory]) => {
    const { file, bytes } = await packageOf(label);
    return [`${directory}/${file}`, bytes];
  });
  return Object.fromEntries(await Promise.all(entries));
}

test("remove takes all that is named or nothing, replaced revisions included", async () => {
  const site = await siteWith(["foo/1.0.0", "foo/1.0.0+1", "foo/2.0.0", "bar/1.0.0"]);
  expect(await fails(site, "repo", "remove", "bar/1.0.0", "foo/3")).toBe(
    "foo/3 is not published; there is 1.0.0+1, 2.0.0\n",
  );
  expect(await fails(site, "repo", "remove", "foo")).toMatch(/--all/);
  expect(fetchable(site)).toHaveLength(3);

  expect(await run(site, "repo", "remove", "FOO/1.0.0+1", "bar/1.0")).toBe("removed foo/1.0.0+1\nremoved bar/1.0.0\n");
  expect(fetchable(site)).toEqual(["foo/2.0.0"]);
  expect(site.list("repository/1/foo")).toEqual(["foo-2.0.0.tar.gz"]);
  expect(site.list("repository/1")).not.toContain("bar");
  expect(await fails(site, "repo", "list", "bar")).toBe("bar is not published\n");
});

test("a removed version that comes back with other bytes is warned of, by whichever way it comes", async () => {
  const site = await siteWith(["foo/1.0.0", "foo/1.0.0+1", "bar/1.0.0", "baz/1.0.0", "qux/1.0.0"]);
  const { stderr } = await site.brep("repo", "remove", "--all", "foo", "bar", "baz");
  expect(stderr).toMatch(/^warning: .*fetch caches.*new revision/);
  await site.start();
  const changed = (label) => packageOf(label, "keywords: changed");
  const warning = (label, next) => new RegExp(`warning: ${label} was published before .* new revision ${next}$`, "m");

  expect((await submit(site, "bar/1.0.0")).message).toBe("package is published: bar/1.0.0");
  expect((await submit(site, changed("FOO/1.0"))).message).toMatch(warning("FOO/1.0", "1.0\\+1"));
  expect((await submit(site, changed("foo/1.0.0+1"))).message).toMatch(warning("foo/1.0.0\\+1", "1.0.0\\+2"));
  expect((await submit(site, changed("foo/1.0.0+2"))).message).toBe("package is published: foo/1.0.0+2");

  const source = { "repositories.manifest": ": 1\n", "baz-1.0.0.tar.gz": (await changed("baz/1.0.0")).bytes };
  expect((await site.brep("repo", "import", scratchDirectory(source))).stderr).toMatch(
    warning("baz/1.0.0", "1.0.0\\+1"),
  );
  writeFiles(site.path("repository/1"), { "qux/qux-1.0.0.tar.gz": (await changed("qux/1.0.0")).bytes });
  expect((await site.brep("repo", "reindex")).stderr).toMatch(warning("qux/1.0.0", "1.0.0\\+1"));
});

test("verify finds each kind of damage, and reindex mends it", async () => {
  const site = await siteWith(["gone/1.0.0", "other/1.0.0", "same/1.0.0", "same/1.0.0+1"]);
  await run(site, "repo", "key", ...IDENTITY);
  expect(await run(site, "repo", "verify")).toBe("ok: 3 package versions\n");
  const listed = await run(site, "repo", "list", "same");

  for (const file of ["packages", "signature"]) fs.chmodSync(site.path(`repository/1/${file}.manifest`), 0o644);
  fs.rmSync(site.path("repository/1/gone"), { recursive: true });
  writeFiles(site.path("repository/1"), {
    ...(await archives({ "new/1.0.0": "new" })),
    "other/other-1.0.0.tar.gz": (await packageOf("other/1.0.0", "keywords: changed")).bytes,
    "notes.txt": "",
    "signature.manifest": ": 1\n",
    "packages.manifest": site.read("repository/1/packages.manifest").replace("project = same", "project = SAME"),
  });
  expect((await fails(site, "repo", "verify")).split("\n")).toEqual([
    "warning: new/new-1.0.0.tar.gz: it is not in the index",
    "warning: notes.txt: it is not in the index",
    "error: signature.manifest: it does not match packages.manifest; run 'brep repo reindex'",
    "error: gone/gone-1.0.0.tar.gz: the archive of gone/1.0.0 is missing",
    "error: other/other-1.0.0.tar.gz: its checksum is not the one in the index",
    "error: same/same-1.0.0+1.tar.gz: its entry in the index differs from its manifest; run 'brep repo reindex'",
    "",
  ]);

  fs.truncateSync(site.path("repository/1/packages.manifest"), 100);
  expect(await fails(site, "repo", "list")).toMatch(/is damaged .*; run 'brep repo reindex'/);
  expect(await fails(site, "repo", "reindex")).toMatch(/^notes.txt: .*\nnothing was changed; --skip-invalid/);
  expect(await run(site, "repo", "reindex", "--skip-invalid")).toBe(
    "added new/1.0.0\nchanged other/1.0.0: its archive has another checksum\ndropped gone/1.0.0\nthe repository has 3 package versions\n",
  );
  expect(fetchable(site)).toEqual(["new/1.0.0", "other/1.0.0", "same/1.0.0+1"]);
  expect(await run(site, "repo", "list", "same")).toBe(listed);
  expect((await site.brep("repo", "verify")).stderr).toBe("warning: notes.txt: it is not in the index\n");
});

test.for(["index/current/records.jsonl", "index"])("without %s, import gets the packages back", async (lost) => {
  const site = await siteWith(["foo/1.0.0"], { "repository-section": "*=stable" });
  await run(site, "repo", "key", ...IDENTITY);
  fs.rmSync(site.path("repository", lost), { recursive: true });

  await expect(site.start()).rejects.toThrow(/run 'brep repo (reindex|import)/);
  expect(await fails(site, "repo", "reindex")).toContain(`run 'brep repo import ${site.path("repository/1")}'`);
  const { stderr } = await site.brep("repo", "import", site.path("repository/1"));
  expect(stderr).toMatch(lost === "index" ? /^warning: the certificate is lost/ : /^$/);
  expect(fetchable(site, "stable")).toEqual(["foo/1.0.0"]);
});

test("import copies sections, settings and archives, and can be repeated", async () => {
  const testing = ": 1\nsummary: Testing\n:\nrole: complement\nlocation: ../stable\n";
  const source = scratchDirectory({
    "1/stable/repositories.manifest": ": 1\n",
    "1/stable/packages.manifest": "stale",
    "1/testing/repositories.manifest": testing,
    "1/.git/config": "",
    ...(await archives({ "foo/1.0.0": "1/stable", "foo/1.0.0+1": "1/stable/foo", "bar/1.0.0": "1/testing/deep/er" })),
    "1/testing/future-1.0.0.tar.gz": (await packageOf("future/1.0.0", "new-value: 1")).bytes,
    "1/testing/bad-1.0.0.tar.gz": "text",
  });
  const site = await startSite(PUBLISH);
  expect(await fails(site, "repo", "import", source)).toMatch(
    /^testing\/bad-1.0.0.tar.gz: .*gzip.*\nnothing was changed/,
  );
  expect(fetchable(site)).toEqual([]);

  expect(await run(site, "repo", "import", source, "--skip-invalid")).toBe(
    "added bar/1.0.0\nadded foo/1.0.0+1\nadded future/1.0.0\nthe repository has 3 package versions\n",
  );
  expect(await run(site, "repo", "import", `${source}/1`, "--skip-invalid")).toBe(
    "the repository has 3 package versions\n",
  );
  expect(site.list("repository/1")).toEqual(["stable", "testing"]);
  expect(site.read("repository/1/testing/repositories.manifest")).toBe(testing);
  expect((await site.fetch("1/stable/foo-1.0.0.tar.gz")).status).toBe(200);

  expect((await submit(site, "baz/1.0.0", { section: "stable" })).status).toBe(200);
  expect((await submit(site, "qux/1.0.0", { section: "alpha" })).message).toBe("unrecognized section 'alpha'");
  writeFiles(source, { "1/stable/baz-1.0.0.tar.gz": (await packageOf("baz/1.0.0", "keywords: other")).bytes });
  fs.rmSync(`${source}/1/testing/bad-1.0.0.tar.gz`);
  expect(await fails(site, "repo", "import", source)).toMatch(
    /^stable\/baz-1.0.0.tar.gz: another archive of baz\/1.0.0 is published/,
  );
  expect([fetchable(site, "stable"), fetchable(site, "testing")]).toEqual([
    ["baz/1.0.0", "foo/1.0.0+1"],
    ["bar/1.0.0", "future/1.0.0"],
  ]);
  expect(await fails(site, "repo", "import", site.path("state"))).toMatch(/is no repository|does not exist/);
});

test("a signed repository is adopted where it lies, with its key or not at all", async () => {
  const old = await siteWith(["foo/1.0.0"]);
  const fingerprint = await run(old, "repo", "key", ...IDENTITY);
  const key = old.path("state/repository-keys", old.list("state/repository-keys")[0]);
  const site = createSite(SIGNABLE);
  const names = ["repositories.manifest", "packages.manifest", "signature.manifest", "foo/foo-1.0.0.tar.gz"];
  const filesOf = (each) =>
    Object.fromEntries(names.map((name) => [name, fs.readFileSync(each.path("repository/1", name))]));
  writeFiles(site.path("repository/1"), filesOf(old));

  await expect(site.start()).rejects.toThrow("has files but no index of ours");
  expect(await fails(site, "repo", "import", site.path("repository"))).toMatch(/--key.*--unsigned/);
  await run(site, "repo", "import", site.path("repository"), "--key", key);
  expect(filesOf(site)).toEqual(filesOf(old));
  expect(await run(site, "repo", "key")).toBe(fingerprint);
  await openHere(site).publish("bar/1.0.0");
  expect(fetchable(site)).toEqual(["bar/1.0.0", "foo/1.0.0"]);

  const unsigned = createSite(PUBLISH);
  await run(unsigned, "repo", "import", old.path("repository"), "--unsigned");
  expect(unsigned.read("repository/1/repositories.manifest")).toBe(": 1\n");
});

test("settings are published at the next start, and a mistake is refused with its line", async () => {
  const site = await siteWith(["foo/1.0.0"]);
  const set = (text) => writeFiles(site.path("repository/settings"), { "repositories.manifest": text });
  set(": 1\nsumary: Ours\n");
  expect(await fails(site, "check")).toMatch(/settings\/repositories.manifest:2:1: unknown name 'sumary'/);
  expect(await fails(site, "repo", "reindex")).toMatch(/repositories.manifest:2:1: /);

  set("\ufeff: 1\r\nsummary: Ours\r\n");
  await site.start();
  expect(site.read("repository/1/repositories.manifest")).toBe(": 1\nsummary: Ours\n");
  expect(fetchable(site)).toEqual(["foo/1.0.0"]);

  set(": 1\nmin-bpkg-version: 0.16.0\n:\nrole: complement\nlocation: ../other\n");
  await run(site, "repo", "key", ...IDENTITY);
  expect(site.read("repository/1/repositories.manifest")).toMatch(
    /^: 1\nmin-bpkg-version: 0.16.0\n:\nrole: complement\nlocation: ..\/other\n:\ncertificate:/,
  );
});

test("the commands say when a site has no repository", async () => {
  expect(await fails(createSite(), "repo", "list")).toMatch(/has no repository; set repository-dir/);
});
