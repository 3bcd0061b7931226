import fs from "node:fs";
import path from "node:path";
import { execa } from "execa";
import { expect, test } from "vitest";
import { loadConfig } from "../../src/config/config.js";
import { PROJECT } from "../support/brep.js";
import { createSite, SUBMIT, startSite } from "../support/site.js";
import { fails, fetchable, IDENTITY, PUBLISH, packageOf, run, sha256, submissionDirectory, submit } from "./support.js";

test("a published package is in the index at once, and its request is gone", async () => {
  const site = await startSite({ ...PUBLISH, "submit-handler-argument": ["--result-url", "https://example.org/pkg"] });
  expect(fetchable(site)).toEqual([]);
  const archive = await packageOf("libone/1.0.0", "project: tools\ndescription-file: README.md", {
    "README.md": "# Hi\n",
  });

  expect(await submit(site, archive, { section: "stable" })).toMatchObject({
    status: 200,
    message: "package is published: https://example.org/pkg/libone/1.0.0",
    reference: archive.sha256sum.slice(0, 12),
  });

  expect(await (await site.fetch("1/packages.manifest")).text()).toBe(
    `: 1\nsha256sum: ${sha256(": 1\n")}\n:\nname: libone\nversion: 1.0.0\nproject: tools\nsummary: A sample\n` +
      "license: MIT\ndescription:\\\n# Hi\n\n\\\ndescription-type: text/markdown;variant=GFM\n" +
      `bootstrap-build:\\\nproject = libone\n\n\\\nlocation: tools/libone-1.0.0.tar.gz\nsha256sum: ${archive.sha256sum}\n`,
  );
  expect(fetchable(site)).toEqual(["libone/1.0.0"]);
  expect(site.list("submit-data")).toEqual([]);
});

test("duplicates, conflicts and revisions", async () => {
  const site = await startSite(PUBLISH);
  const published = (label) => [label, 200, `package is published: ${label}`];
  const steps = [
    published("foo/1.2.3"),
    ["foo/1.2.3", 422, "duplicate submission"],
    ["FOO/1.2.3", 422, "duplicate submission"],
    published("foo/1.2"),
    ["foo/1.2.0", 422, "duplicate submission"],
    published("Foo/1.10"),
    published("foo/1.2.3+2"),
    ["foo/1.2.3+1", 422, "newer revision foo/1.2.3+2 is present"],
    ["foo/1.2.3", 422, "newer revision foo/1.2.3+2 is present"],
    published("bar-1/2"),
    ["bar/1-2", 422, "submission conflicts with bar-1/2"],
    published("bar-1/2+1"),
    ["Bar/1-2", 422, "submission conflicts with bar-1/2"],
  ];
  for (const [label, status, message] of steps)
    expect(await submit(site, label), label).toMatchObject({ status, message });

  expect(fetchable(site)).toEqual(["bar-1/2+1", "foo/1.2", "foo/1.2.3+2", "Foo/1.10"]);
  const replaced = await (await site.fetch("1/foo/foo-1.2.3.tar.gz")).arrayBuffer();
  expect(sha256(Buffer.from(replaced))).toBe((await packageOf("foo/1.2.3")).sha256sum);
  expect(site.list("submit-data")).toEqual([]);
});

test("a refused or simulated submission changes nothing", async () => {
  const site = await startSite({ ...PUBLISH, "package-max-entries": 3 });
  await submit(site, "foo/1.0.0");
  const generation = () => fs.readlinkSync(site.path("repository/index/current"));
  const before = generation();
  const simulate = { simulate: "success" };

  const cases = [
    ["bar/1.0.0", simulate, 200, "package is published: bar/1.0.0"],
    ["foo/1.0.0", simulate, 422, "duplicate submission"],
    ["bar/1.0.0", { simulate: "other" }, 400, "unrecognized simulation outcome 'other'"],
    [
      packageOf("bar/1.0.0", "colour: red"),
      {},
      400,
      /^package archive is not valid\n {2}info: bar-1.0.0\/manifest:6:1: .*colour.*\n {2}info: run bpkg pkg-verify for details$/,
    ],
    [packageOf("bar/1.0.0", "", { a: "", b: "" }), {}, 400, /more than 3 /],
    [packageOf("bar/1.0.0", "project: packages.manifest"), {}, 400, /cannot name a directory/],
    [packageOf("bar/1.0.0", `project: ${"p".repeat(256)}`), {}, 400, /cannot name a directory/],
  ];
  for (const [what, fields, status, message] of cases) {
    const reply = await submit(site, what, fields);
    expect(reply.message).toMatch(message);
    expect(reply.status).toBe(status);
  }
  expect(generation()).toBe(before);
  expect(site.list("repository/1")).toEqual([
    "foo",
    "packages.manifest",
    "repositories.manifest",
    "signature.manifest",
  ]);
  expect(site.list("submit-data")).toEqual([]);
});

test("no published archive is read again", async () => {
  const site = await startSite(PUBLISH);
  await submit(site, "foo/1.0.0");
  await site.server.stop();
  fs.rmSync(site.path("repository/1/foo"), { recursive: true });
  await site.start();

  expect((await submit(site, "bar/1.0.0")).status).toBe(200);
  expect(site.read("repository/1/packages.manifest")).toContain("location: foo/foo-1.0.0.tar.gz");
});

test("sections have indexes of their own, and share names and versions", async () => {
  const site = createSite(
    {
      ...PUBLISH,
      host: "https://example.org",
      "repository-section": ["stable", "beta=next/testing", "alpha=next/testing"],
    },
    { "repository/settings/next/testing/repositories.manifest": ": 1\n:\nrole: complement\nlocation: ../../stable\n" },
  );
  await run(site, "repo", "key", ...IDENTITY);
  await site.start();
  await submit(site, "foo/1.0.0", { section: "stable" });
  const etag = async () => (await site.fetch("1/stable/packages.manifest")).headers.get("etag");
  const before = await etag();

  const dependent = await submit(site, packageOf("bar/0.1.0", "depends: foo"), { section: "alpha" });
  expect(dependent.message).toBe("package is published: bar/0.1.0");
  expect((await submit(site, "foo/1.0.0", { section: "beta" })).message).toBe("duplicate submission");
  expect((await submit(site, "foo/1.0.0+1", { section: "beta" })).status).toBe(200);
  expect(await submit(site, "baz/1.0.0", { section: "../x" })).toMatchObject({
    status: 400,
    message: "unrecognized section '../x'",
  });
  expect((await submit(site, "baz/1.0.0")).message).toBe("section manifest value expected");

  expect(fetchable(site, "stable")).toEqual(["foo/1.0.0"]);
  expect(fetchable(site, "next/testing")).toEqual(["bar/0.1.0", "foo/1.0.0+1"]);
  expect(await etag()).toBe(before);
  expect((await site.fetch("1/packages.manifest")).status).toBe(404);
  expect((await submit(site, packageOf("baz/1.0.0", "depends: bar"), { section: "stable" })).message).toMatch(/: bar$/);
});

test("sections added later leave what was published where it is", async () => {
  const site = await startSite(PUBLISH);
  await submit(site, "stable/1.0.0");
  await site.server.stop();
  fs.appendFileSync(site.config, "repository-section *=stable\n");
  await site.start();
  await submit(site, "foo/1.0.0", { section: "any" });
  await run(site, "repo", "reindex");

  expect([fetchable(site), fetchable(site, "stable")]).toEqual([["stable/1.0.0"], ["foo/1.0.0"]]);
});

test.for(["1", "a/2", "../up", "packages.manifest", "*", "=stable", "two words"])("%s is no section", (name) => {
  expect(() => loadConfig(createSite({ "repository-section": name }).config)).toThrow(
    /:\d+: error: repository-section: /,
  );
});

test("with tokens, a name belongs to its first publisher", async () => {
  const site = await startSite({ ...PUBLISH, "require-token": "submit" });
  const tokenOf = async (name) => (await run(site, "token", "create", name, "--scope", "submit")).trim();
  const [core, tools] = [await tokenOf("core"), await tokenOf("tools")];

  expect((await submit(site, "foo/1.0.0", {}, core)).status).toBe(200);
  expect(await submit(site, "FOO/2.0.0", {}, tools)).toMatchObject({
    status: 401,
    message: "package owner authentication failed\n  info: FOO belongs to token core",
  });
  expect((await submit(site, "foo/2.0.0", { "token-name": "core" }, tools)).status).toBe(400);

  expect(await run(site, "repo", "owner", "Foo", "tools")).toBe("Foo belongs to token tools\n");
  expect((await submit(site, "foo/2.0.0", {}, core)).status).toBe(401);
  expect((await submit(site, "foo/2.0.0", {}, tools)).status).toBe(200);
  expect(await run(site, "repo", "list")).toMatch(
    /\nfoo\/1.0.0 +- +\S+ +core +tools\nfoo\/2.0.0 +- +\S+ +tools +tools\n$/,
  );

  await run(site, "repo", "remove", "foo", "--all");
  expect((await submit(site, "foo/3.0.0", {}, core)).status).toBe(401);
  expect(await run(site, "repo", "owner", "foo", "--clear")).toBe("foo has no owner\n");
  expect((await submit(site, "foo/3.0.0", {}, core)).status).toBe(200);
});

test("check queues a submission until it is approved or rejected", async () => {
  const site = await startSite({ ...PUBLISH, "submit-handler": "builtin:check" });
  expect((await submit(site, "foo/1.0.0", { simulate: "success" })).status).toBe(200);
  expect((await submit(site, packageOf("foo/1.0.0", "depends: !"))).status).toBe(400);
  expect(site.list("submit-data")).toEqual([]);

  const wanted = await submit(site, "foo/1.0.0", { "author-email": "dev@example.org" });
  const rival = await submit(site, packageOf("foo/1.0.0", "keywords: other"));
  expect(wanted.message).toBe("package submission is queued: foo/1.0.0");
  expect(site.list("submit-data", wanted.reference)).toEqual([
    "foo-1.0.0.tar.gz",
    "package.manifest",
    "request.manifest",
    "result.manifest",
  ]);
  expect(await run(site, "repo", "list", "--queued")).toMatch(
    new RegExp(`${wanted.reference} +foo-1.0.0.tar.gz .* dev@example.org`),
  );
  expect(fetchable(site)).toEqual([]);

  const copy = site.path("copy");
  fs.cpSync(site.path("submit-data", wanted.reference), copy, { recursive: true });
  expect(await run(site, "repo", "approve", wanted.reference)).toBe("package is published: foo/1.0.0\n");
  // This recreates the state after an approval that was killed before it removed the request.
  fs.renameSync(copy, site.path("submit-data", wanted.reference));
  expect(await run(site, "repo", "approve", wanted.reference)).toBe("package is published: foo/1.0.0\n");

  expect(await fails(site, "repo", "approve", rival.reference)).toBe(
    `duplicate submission\n${rival.reference} stays queued\n`,
  );
  expect(await run(site, "repo", "reject", rival.reference)).toBe("rejected foo-1.0.0.tar.gz\n");
  for (const reference of [rival.reference, "."]) {
    expect(await fails(site, "repo", "reject", reference)).toMatch(/^no queued submission has the reference/);
  }
  expect(fetchable(site)).toEqual(["foo/1.0.0"]);
  expect(site.list("submit-data")).toEqual([]);
});

test("the handlers run as programs too", async () => {
  const program = (name) => path.join(PROJECT, "handlers-examples", name);
  const site = await startSite({
    ...SUBMIT,
    "submit-handler": program("publish"),
    "submit-handler-argument": "$SITE/repository",
  });
  expect(await submit(site, "foo/1.0.0")).toMatchObject({ status: 200, message: "package is published: foo/1.0.0" });
  expect(await submit(site, "foo/1.0.0")).toMatchObject({ status: 422, message: "duplicate submission" });
  expect(fetchable(site)).toEqual(["foo/1.0.0"]);

  const directory = await submissionDirectory("bar/1.0.0");
  expect((await execa(program("check"), [directory])).stdout).toBe(
    `: 1\nstatus: 200\nmessage: package submission is queued: bar/1.0.0\nreference: ${path.basename(directory)}`,
  );
  expect(await execa(program("publish"), [directory], { reject: false })).toMatchObject({
    exitCode: 1,
    stderr: expect.stringContaining("name the repository's directory"),
  });
});
