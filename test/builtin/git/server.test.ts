import { execa } from "execa";
import { expect, test } from "vitest";
import { needs } from "../../support/needs.js";
import { writeFiles } from "../../support/scratch.js";
import { SUBMIT, startSite } from "../../support/site.js";
import { AUTHOR, createQueue, OWNED, ownerManifest, packageOf, runExecutable, SECTIONS } from "./queue.js";
import { GIT_ENV, git, repositoryAt, serveGit } from "./repositories.js";

const startGitSite = (...args) =>
  startSite({ ...SUBMIT, "submit-handler": "builtin:git", "submit-handler-argument": args });

const post = (site, { archive, content, sha256sum }, values = {}) =>
  site.post("?submit", { archive: new File([content], archive), sha256sum, section: "stable", ...AUTHOR, ...values });

test("concurrent submissions to a server and to other processes are all committed", async (context) => {
  const { target, repositories, directoryOf } = createQueue(context, SECTIONS, SECTIONS);
  const site = await startGitSite(...repositories);
  const packages = await Promise.all(Array.from({ length: 12 }, (_, index) => packageOf({ name: `lib${index}` })));

  const replies = await Promise.all([
    ...packages.slice(0, 3).map(async (each) => (await runExecutable(...repositories, directoryOf(each))).stdout),
    ...packages.slice(3).map(async (each) => (await post(site, each)).text),
  ]);

  for (const reply of replies) expect(reply).toContain("status: 200");
  expect([target.files().length, target.commitCount()]).toEqual([13, 13]);
  expect(site.list("submit-data")).toEqual([]);
});

test("of rivals for a new name, exactly one gets it", async (context) => {
  const { target, forge, approve } = createQueue(context, OWNED);
  const site = await startGitSite("--control-allow", forge, target.url);
  const packages = await Promise.all([0, 1, 2].map((rival) => packageOf({ version: `1.${rival}.0` })));
  for (const [rival, each] of packages.entries()) approve(`${rival}/gear`, each);

  const replies = await Promise.all(
    packages.map((each, rival) => post(site, each, { control: `${forge}/${rival}/gear` })),
  );

  const statuses = replies.map(({ status }) => status);
  expect(statuses.toSorted()).toEqual([200, 401, 401]);
  const owner = ownerManifest("gears", `${forge}/${statuses.indexOf(200)}/`);
  expect(target.read("owners/gears/project-owner.manifest")).toBe(owner);
});

test("a control server that stalls holds up no other submission", async (context) => {
  const { target, at, approve } = createQueue(context, OWNED);
  const stalled = [];
  const forge = await serveGit(at("forge"), (request) => request.url.startsWith("/slow/") && stalled.push(request));
  const site = await startGitSite("--control-allow", forge.url, target.url);
  const quick = await packageOf();
  approve("acme/gear", quick);

  const slow = post(site, await packageOf({ name: "slow", project: "slow" }), { control: `${forge.url}/slow/slow` });
  await expect.poll(() => stalled.length).toBe(1);
  expect(await post(site, quick, { control: `${forge.url}/acme/gear` })).toMatchObject({ status: 200 });
  stalled[0].destroy();
  expect(await slow).toMatchObject({ status: 422 });
});

test("bdep publish is authorized by the control branch that it pushes", async (context) => {
  needs(context, "b", "bpkg", "bdep", "curl");
  const { target, at } = createQueue(context, OWNED);
  const forge = await serveGit(at("forge"));
  const site = await startGitSite("--control-allow", forge.url, target.url);
  const origin = repositoryAt(at("forge/acme/libgear.git"));
  repositoryAt(at("forge/acme/other.git"), "build2-control").add({ README: "" });
  const project = at("libgear");
  writeFiles(project, {
    manifest: ": 1\nname: libgear\nversion: 1.0.0\nproject: gears\nsummary: Gears\nlicense: MIT\n",
    "repositories.manifest": ": 1\nsummary: Gears\n",
    "build/bootstrap.build": "project = libgear\nusing version\nusing config\nusing dist\n",
    buildfile: "./: manifest\n",
    ".gitignore": ".bdep/\nbuild/bootstrap/\n",
  });
  const run = (program, ...args) => execa(program, args, { cwd: project, env: GIT_ENV, all: true });
  git(project, "init", "--initial-branch=main");
  git(project, "add", ".");
  git(project, "commit", "--message=Start");
  git(project, "remote", "add", "origin", `${forge.url}/acme/libgear.git`);
  await run("git", "push", "--set-upstream", "origin", "main");
  await run("bdep", "init", "-C", at("configuration"), "@default", "--");
  const publish = (...args) => run("bdep", "publish", "--yes", "--repository", site.url, ...args);

  const unproven = await publish("--control", `${forge.url}/acme/other.git`).catch((error) => error);
  expect(unproven.all).toContain("error: package publishing authorization failed");

  const published = await publish();
  expect(published).toMatchObject({ exitCode: 0, all: expect.stringContaining("is queued: libgear/1.0.0") });
  expect(origin.git("ls-tree", "-r", "--name-only", "build2-control")).toMatch(/^submit\/[0-9a-f]{16}$/m);
  expect(target.files()).toContain("1/testing/gears/libgear-1.0.0.tar.gz");
  expect(target.read("owners/gears/libgear/package-owner.manifest")).toContain(
    `control: ${forge.url}/acme/libgear.git\n`,
  );
});
