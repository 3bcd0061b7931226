import fs from "node:fs";
import path from "node:path";
import { execa } from "execa";
import { expect, test } from "vitest";
import { backUp, restoredSite } from "../backup/support.js";
import { startBuildSite } from "../support/builds.js";
import { needs } from "../support/needs.js";
import { scratchDirectory, writeFiles } from "../support/scratch.js";
import { createSite, startSite } from "../support/site.js";
import { fails, fetchable, IDENTITY, openHere, PUBLISH, packageOf, run, submit } from "./support.js";

const yank = (site, ...args) => run(site, "repo", "yank", ...args, "--reason", "It eats <b>data</b>");

async function siteWith(labels, options = {}) {
  const site = createSite({ ...PUBLISH, ...options });
  const here = openHere(site);
  for (const label of labels) await here.publish(label);
  await here.repository.idle();
  return site;
}

/** Resolves to each yanked release with its reason and the revisions that it replaced. */
async function yankedIn(site) {
  const { yanked } = await openHere(site).repository.current();
  return yanked.map(({ name, version, yank, replaced }) =>
    [`${name}/${version.text}`, yank.reason, ...replaced.map((old) => old.version)].join(" | "),
  );
}

test("a yanked version leaves the index and keeps its archive, and an undo restores the index exactly", async () => {
  const site = await siteWith(["foo/1.0.0", "foo/1.1.0"], { host: "https://example.org" });
  await run(site, "repo", "key", ...IDENTITY);
  await site.start();
  const before = [site.read("repository/1/packages.manifest"), await run(site, "repo", "list")];

  expect(await yank(site, "FOO/1.1")).toBe("yanked foo/1.1.0\n");
  expect(fetchable(site)).toEqual(["foo/1.0.0"]);
  const archive = await (await site.fetch("1/foo/foo-1.1.0.tar.gz")).arrayBuffer();
  expect(Buffer.from(archive)).toEqual((await packageOf("foo/1.1.0")).bytes);
  expect(await run(site, "repo", "list", "foo")).toMatch(
    /YANKED\nfoo\/1.0.0 .* -\nfoo\/1.1.0 .* It eats <b>data<\/b>\n$/,
  );
  expect(await site.brep("repo", "verify")).toMatchObject({ stdout: "ok: 2 package versions\n", stderr: "" });

  await run(site, "repo", "yank", "foo/1.1.0", "--reason", "Früher kaputt");
  expect(await yankedIn(site)).toEqual(["foo/1.1.0 | Früher kaputt"]);
  expect(await run(site, "repo", "unyank", "foo/1.1.0")).toBe("unyanked foo/1.1.0\n");
  expect([site.read("repository/1/packages.manifest"), await run(site, "repo", "list")]).toEqual(before);
});

test("a command that is wrong in any part changes nothing", async () => {
  const site = await siteWith(["foo/1.0.0"]);
  const generation = fs.readlinkSync(site.path("repository/index/current"));
  const cases = [
    [["yank", "foo/1.0.0"], "required option '--reason <text>'"],
    [["yank", "foo/1.0.0", "--reason", " "], "one line of printable text"],
    [["yank", "foo/1.0.0", "--reason", "a\nb"], "one line of printable text"],
    [["yank", "foo/1.0.0", "--reason", "\x1b[2J"], "one line of printable text"],
    [["yank", "foo", "--reason", "x"], "add --all to yank every version"],
    [["yank", "foo/1.0.0", "foo/2.0.0", "--reason", "x"], "foo/2.0.0 is not published; there is 1.0.0"],
    [["unyank", "foo/1.0.0"], "foo/1.0.0 is not yanked"],
  ];
  for (const [args, message] of cases) expect(await fails(site, "repo", ...args)).toContain(message);
  expect(fs.readlinkSync(site.path("repository/index/current"))).toBe(generation);
});

test("a yanked version cannot be submitted again, but a higher revision can", async () => {
  const site = await siteWith(["foo/1.0.0", "foo/1.0.0+1"]);
  await yank(site, "foo/1.0.0+1");
  await site.start();
  for (const again of ["foo/1.0.0+1", packageOf("Foo/1.0.0+1", "summary: Mended")]) {
    expect(await submit(site, again)).toMatchObject({
      status: 422,
      message: expect.stringMatching(/^foo\/1.0.0\+1 was yanked: It eats .*\n.*the new revision 1.0.0\+2/),
    });
  }
  expect((await submit(site, "foo/1.0.0")).message).toBe("newer revision foo/1.0.0+1 is present");
  expect((await submit(site, "foo/1.0.0+2")).status).toBe(200);
  expect(await fails(site, "repo", "unyank", "foo/1.0.0+1")).toContain("the newer revision 1.0.0+2 is present");

  expect(await run(site, "repo", "reindex")).toBe("the repository has 1 package version, and 1 yanked\n");
  expect([fetchable(site), await yankedIn(site)]).toEqual([
    ["foo/1.0.0+2"],
    ["foo/1.0.0+1 | It eats <b>data</b> | 1.0.0"],
  ]);
  await run(site, "repo", "remove", "foo/1.0.0+1");
  expect([await yankedIn(site), site.list("repository/1/foo")]).toEqual([[], ["foo-1.0.0+2.tar.gz"]]);
});

test("a yank outlasts a damaged index and lost records", async () => {
  const site = await siteWith(["foo/1.0.0", "foo/1.1.0", "foo/1.2.0"]);
  await yank(site, "foo", "--all");
  await run(site, "repo", "unyank", "foo/1.0.0", "foo/1.2.0");
  const { yanked } = await openHere(site).repository.current();
  const repairs = [
    ["index/current/packages.manifest", "reindex"],
    ["index/current/records.jsonl", "import", site.path("repository")],
    ["index", "import", site.path("repository")],
  ];
  for (const [lost, ...command] of repairs) {
    fs.rmSync(site.path("repository", lost), { recursive: true });
    await run(site, "repo", ...command);
    expect(fetchable(site), lost).toEqual(["foo/1.0.0", "foo/1.2.0"]);
    expect((await openHere(site).repository.current()).yanked).toMatchObject([
      { entry: yanked[0].entry, yank: { reason: yanked[0].yank.reason } },
    ]);
  }
});

test("a yanked archive that is lost is reported, and cannot return to the index", async () => {
  const site = await siteWith(["foo/1.0.0"]);
  await yank(site, "foo/1.0.0");
  fs.rmSync(site.path("repository/1/foo/foo-1.0.0.tar.gz"));
  expect(await fails(site, "repo", "verify")).toContain("the archive of foo/1.0.0 is missing");
  expect(await fails(site, "repo", "unyank", "foo/1.0.0")).toContain("its archive is missing");
  expect(await run(site, "repo", "reindex")).toContain("dropped foo/1.0.0");
});

test("an import keeps the yanks of both repositories", async () => {
  const source = await siteWith(["bar/1.0.0", "baz/1.0.0", "baz/1.0.0+1", "foo/1.0.0", "qux/1.0.0"]);
  await yank(source, "bar/1.0.0");
  await openHere(source).publish("bar/1.0.0+1");
  const site = await siteWith(["baz/1.0.0", "foo/1.0.0"]);
  await run(site, "repo", "yank", "baz/1.0.0", "foo/1.0.0", "--reason", "Ours");

  expect(await run(site, "repo", "import", source.path("repository"))).toContain("added bar/1.0.0, which is yanked\n");
  expect(fetchable(site)).toEqual(["bar/1.0.0+1", "baz/1.0.0+1", "qux/1.0.0"]);
  expect(await yankedIn(site)).toEqual(["bar/1.0.0 | It eats <b>data</b>", "baz/1.0.0 | Ours", "foo/1.0.0 | Ours"]);
  await run(site, "repo", "remove", "baz/1.0.0+1");
  expect(await site.brep("repo", "verify")).toMatchObject({ exitCode: 0, stderr: "" });
});

test("a backup holds the yanked versions with their archives", async () => {
  const site = await siteWith(["aaa/1.0.0", "foo/1.0.0", "foo/1.0.0+1", "foo/2.0.0", "zzz/1.0.0"]);
  await yank(site, "aaa/1.0.0", "foo/1.0.0+1", "zzz/1.0.0");
  const copy = await restoredSite(await backUp(site));
  expect(await yankedIn(copy)).toEqual(await yankedIn(site));
  expect(copy.list("repository/1/foo")).toEqual(site.list("repository/1/foo"));
  await run(copy, "repo", "unyank", "aaa", "foo", "zzz", "--all");
  expect(fetchable(copy)).toEqual(["aaa/1.0.0", "foo/1.0.0+1", "foo/2.0.0", "zzz/1.0.0"]);
});

test("a section stays while it has a yanked version", async () => {
  const site = await startSite({ ...PUBLISH, "repository-section": ["stable", "testing"] });
  await submit(site, "foo/1.0.0", { section: "testing" });
  expect(await fails(site, "repo", "yank", "foo/1.0.0", "--section", "stable", "--reason", "x")).toContain("in stable");
  expect(await yank(site, "foo/1.0.0", "--section", "testing")).toBe("yanked foo/1.0.0 in testing\n");
  writeFiles(site.directory, { "brep.conf": site.read("brep.conf").replace("repository-section testing\n", "") });
  await run(site, "repo", "reindex");
  await run(site, "repo", "unyank", "foo/1.0.0");
  expect(fetchable(site, "testing")).toEqual(["foo/1.0.0"]);
});

test("a yanked version is not built until it returns", async () => {
  const site = await startBuildSite(PUBLISH, { buildtab: "linux** linux x86_64-linux-gnu default\n" });
  const expectQueued = (queued) => expect.poll(async () => (await site.summary("")).counts).toMatchObject({ queued });
  const taken = async () => (await site.takeAll()).map(({ task }) => task.name);
  for (const label of ["foo/1.0.0", "bar/1.0.0"]) await submit(site, label);
  await expectQueued(2);
  await yank(site, "foo/1.0.0");
  await expectQueued(1);
  expect(await taken()).toEqual(["bar"]);
  await run(site, "repo", "unyank", "foo/1.0.0");
  await expectQueued(1);
  expect(await taken()).toEqual(["foo"]);
});

test("the packages that a yank leaves without a dependency are named", async () => {
  const dependents = [
    packageOf("exact/1.0.0", "depends: libFoo == 1.1.0\ndepends: elsewhere"),
    packageOf("loose/1.0.0", "depends: libfoo ^1.0.0\ndepends: elsewhere"),
  ];
  const site = await siteWith(["libfoo/1.0.0", "libfoo/1.1.0", ...(await Promise.all(dependents))]);
  expect((await site.brep("repo", "yank", "libfoo/1.1.0", "--reason", "x")).stderr).toBe(
    "warning: exact/1.0.0 needs libFoo == 1.1.0, which this repository no longer offers\n",
  );
});

test("bpkg builds a yanked version that it had listed, and no longer finds it after a fetch", async (context) => {
  needs(context, "b", "bpkg", "curl");
  const site = await startSite(PUBLISH);
  const files = { "build/bootstrap.build": "project = foo\nusing config\n", buildfile: "./:\n" };
  for (const version of ["1.0.0", "1.1.0"]) await submit(site, packageOf(`foo/${version}`, "", files));
  const home = scratchDirectory();
  const user = { env: { HOME: home, PATH: process.env.PATH }, extendEnv: false, input: "y\n" };
  const bpkg = async (name, ...args) => (await execa("bpkg", [...args, "-d", path.join(home, name)], user)).stdout;
  async function configure(name) {
    for (const args of [["create"], ["add", `${site.url}1`], ["fetch"]]) await bpkg(name, ...args);
  }
  await configure("early");

  await yank(site, "foo/1.1.0");
  await bpkg("early", "build", "foo");
  expect(await bpkg("early", "status", "foo")).toBe("!foo configured 1.1.0");
  await configure("late");
  expect(await bpkg("late", "status", "foo")).toBe("foo available 1.0.0");
  await expect(bpkg("late", "build", "foo/1.1.0")).rejects.toThrow("foo/1.1.0");
  await bpkg("early", "fetch");
  await bpkg("early", "update", "foo");

  await run(site, "repo", "unyank", "foo/1.1.0");
  await bpkg("late", "fetch");
  expect(await bpkg("late", "status", "foo")).toBe("foo available 1.1.0 1.0.0");
});
