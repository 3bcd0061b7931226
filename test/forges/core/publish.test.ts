import { execaSync } from "execa";
import { expect, test } from "vitest";
import { packageFiles } from "../../sources/git-server.js";
import { needs } from "../../support/needs.js";
import { SUBMIT } from "../../support/site.js";
import { gear, startForgeSite } from "./forge.js";

test("a version tag that builds green is published for its owner", async (context) => {
  needs(context, "git", "tar");
  const { forge, site } = await startForgeSite((url) => ({
    ...SUBMIT,
    "submit-handler": "builtin:publish",
    "repository-dir": "repository",
    "ci-forge-publish": [`gears=${url}/team/private-gear`, `others=${url}/team/rival`],
  }));
  async function tag(repository, name, files, status = "success") {
    const commit = repository.commit(files);
    repository.git("tag", name);
    await site.announce(repository, `refs/tags/${name}`);
    await forge.shows(commit, "pending", /Waiting/);
    for (const taken of await site.takeAll({}, "&t=ci-gitea")) await site.report(taken, status);
    await forge.shows(commit, status === "success" ? "success" : "failure");
    return commit;
  }
  const published = async () => (await (await site.fetch("1/packages.manifest")).text()).match(/(?<=^location: ).*/gm);

  const repository = forge.repository("private-gear");
  await tag(repository, "v1.0.0", {
    "packages.manifest": ": 1\nlocation: libgear/\n:\nlocation: tool/\n",
    ...packageFiles("libgear", "1.0.0", "description-file: README.md\n", "libgear"),
    ...packageFiles("tool", "0.3.0", "", "tool"),
    "README.md": "Gears turn.\n",
    "libgear/README.md": { symlink: "../README.md" },
    "libgear/.gitignore": "*.o\n",
  });
  expect(await published()).toEqual(["libgear/libgear-1.0.0.tar.gz"]);
  expect(JSON.parse((await site.brep("audit", "--json", "--action", "publish")).stdout)).toMatchObject({
    subject: "libgear/1.0.0",
    by: "token:gears",
    details: { via: "forge", tag: "refs/tags/v1.0.0", repository: expect.stringContaining("/team/private-gear") },
  });
  const input = Buffer.from(await (await site.fetch("1/libgear/libgear-1.0.0.tar.gz")).arrayBuffer());
  expect(execaSync("tar", ["-tz"], { input }).stdout.replaceAll("libgear-1.0.0/", "").split("\n")).toEqual([
    "README.md",
    expect.stringMatching(/^build\/?$/),
    "build/bootstrap.build",
    "buildfile",
    "manifest",
  ]);
  expect(execaSync("tar", ["-xzO", "libgear-1.0.0/README.md"], { input }).stdout).toBe("Gears turn.");

  // A tag that is added to a green commit needs no build.
  repository.git("tag", "v0.3.0");
  await site.announce(repository, "refs/tags/v0.3.0");
  await expect.poll(published).toHaveLength(2);

  await tag(repository, "v1.1.0", packageFiles("libgear", "1.1.0", "", "libgear"), "error");
  await tag(forge.repository("unlisted"), "v2.0.0", gear("2.0.0"));
  const rival = forge.repository("rival");
  await tag(rival, "v3.0.0", gear("3.0.0"));
  await tag(rival, "v4.0.0", { ...packageFiles("librival", "4.0.0"), itself: { symlink: "." } });
  await tag(rival, "v5.0.0", { note: "The version was not raised." });
  expect(await published()).toHaveLength(2);
  expect((await site.rows("forge_runs")).flatMap(({ reason }) => reason ?? []).sort()).toEqual([
    "libgear/3.0.0 was not published: package owner authentication failed\n  info: libgear belongs to token gears",
    "librival/4.0.0 was not published: the link 'itself' leads to a directory that holds it",
    "package is published: tool/0.3.0",
    "refs/tags/v5.0.0 was not published: no package has the version 5.0.0",
  ]);
});
