import fs from "node:fs";
import path from "node:path";
import { execa } from "execa";
import { beforeEach, expect, test } from "vitest";
import { serve } from "../platform/net/serve.js";
import { GIT_ENV, gitServer, packageFiles, sendStatic } from "../sources/git-server.js";
import { pkgFiles, sha256 } from "../sources/pkg-repository.js";
import { PROJECT } from "../support/brep.js";
import { createBuildSite, startBuildSite } from "../support/builds.js";
import { needs } from "../support/needs.js";
import { scratchDirectory } from "../support/scratch.js";
import { CI, createSite } from "../support/site.js";

beforeEach((context) => needs(context, "git"));

const LOAD = { ...CI, "ci-handler": "builtin:load" };
const MACHINES = { machines: ["linux-gcc_12", "windows-msvc_17"] };

async function project(options = {}) {
  const server = await gitServer();
  const repository = server.repository("tide.git");
  const commit = repository.commit({
    "repositories.manifest": ": 1\nsummary: Tide\n",
    "packages.manifest": ": 1\nlocation: tide/\n:\nlocation: libtide/\n:\nlocation: libtide-tests/\n",
    ...packageFiles("tide", "0.2.0-a.0.z", "depends: libtide == $\nbuilds: -windows ; Not ported.\n", "tide"),
    ...packageFiles("libtide", "0.2.0-a.0.z", "tests: libtide-tests == $\n", "libtide"),
    ...packageFiles("libtide-tests", "0.2.0-a.0.z", "", "libtide-tests"),
  });
  const site = await startBuildSite({ ...LOAD, "ci-repository-allow": server.host, ...options });
  const version = `0.2.0-a.0.20300102010405.${commit.slice(0, 12)}`;
  return { server, repository, site, version, location: `${repository.url}#main@${commit}` };
}

/** The parts that `bdep ci` sends, in its order. */
const request = (site, repository, packages = [], overrides = "", more = {}) =>
  site.post("?ci", [
    ["repository", repository],
    ...packages.map((each) => ["package", each]),
    ["overrides", new File([`: 1\n${overrides}`], "-")],
    ...Object.entries(more),
  ]);

const queued = async (site) => (await site.takeAll(MACHINES)).map(({ task }) => `${task.name} ${task.machine}`);

test("a request goes through task, upload and result to its page", async () => {
  const { site, version, location } = await project({ "upload-data": "bindist=uploads" });
  const reply = await request(site, location, [`tide/${version}`, `libtide/${version}`], "builds: linux\n");
  const page = `${site.url}@${reply.reference}`;
  expect(reply).toMatchObject({ status: 200, message: `CI request is queued: ${page}` });
  expect(site.list("ci-data")).toEqual([]);

  const [first, second, ...rest] = await site.takeAll(MACHINES);
  expect(first.task).toMatchObject({ name: "libtide", version, repositoryUrl: location, repositoryType: "git" });
  expect([second.task.name, rest]).toEqual(["tide", []]);

  const upload = { session: first.session, instance: "archive", sha256sum: sha256("binary") };
  const uploaded = await site.post(`${page}?upload=bindist`, { ...upload, archive: new File(["binary"], "a.tar") });
  expect(uploaded.status).toBe(200);
  expect(site.manifest("uploads", uploaded.reference, "request.manifest")).toContainEqual(["version", version]);

  await site.report(first, "success");
  await site.report(second, "error", { "update-status": "error", "update-log": "main.cxx:1:1: error: no tide" });
  const html = await (await fetch(page)).text();
  const builds = await (await fetch(`${page}?builds`)).text();
  expect(html).toContain("libtide");
  const log = /href="([^"]*\/tide\/[^"]*\/log\/[^"#]*)/.exec(builds)[1];
  expect(await (await site.fetch(log)).text()).toContain("error: no tide");
});

test("without packages named, all are built, and tests only as part of their package", async () => {
  const { site, repository } = await project();
  expect((await request(site, `${repository.url}#main`)).status).toBe(200);
  expect((await queued(site)).sort()).toEqual(["libtide linux-gcc_12", "libtide windows-msvc_17", "tide linux-gcc_12"]);
});

test("a simulated request lists what would build, and queues nothing", async () => {
  const { site, version, location } = await project();
  const reply = await request(site, location, ["TIDE"], "", { simulate: "success" });
  expect(reply.message.split("\n  info: ")).toEqual([
    "CI request is queued",
    "this is a simulation, and nothing was queued",
    `would build tide/${version} linux-gcc/x86_64-linux-gnu default`,
  ]);
  expect(await queued(site)).toEqual([]);
  expect(site.list("ci-data")).toEqual([]);
});

test("a request with nothing to build says why", async () => {
  const { site, location } = await project();
  const { message } = await request(site, location, ["tide"], "builds: none ; Paused.\n");
  expect(message).toMatch(/\n {2}info: there is nothing to build\n {2}info: tide\/.*: .*paused/i);
});

test("a refusal names its cause, and leaves nothing", async () => {
  const { server, site, repository, version, location } = await project({ "ci-max-packages": 2 });
  const elsewhere = await gitServer();
  const moved = server.repository("moved.git");
  moved.commit({
    ".gitmodules": `[submodule "x"]\npath = x\nurl = ${elsewhere.url}/x.git\n`,
    x: { submodule: "1".repeat(40) },
  });
  const manyConfigs = Array.from({ length: 20 }, (_, index) => `c${index}-build-config: x\n`).join("");
  const cases = [
    [[location, ["tide/0.1.0"]], 422, `unknown package tide/0.1.0\n  info: the repository has tide/${version}`],
    [[repository.url], 422, "no packages in repository\n  info: without a fragment, only tags"],
    [
      [`${repository.url}#mian`],
      422,
      "unable to fetch repository information: the repository has no branch or tag 'mian'",
    ],
    [[location, ["tide"], manyConfigs], 422, "21 package configurations are more than the 20"],
    [[location], 422, "3 packages are more than the 2 that one request may queue"],
    [
      [location, ["tide"], "gui-builds: all\n"],
      422,
      `unable to apply overrides to tide/${version}: cannot override 'gui-builds'`,
    ],
    [[location, [], "", { simulate: "rain" }], 400, "unrecognized simulation outcome 'rain'"],
    [
      [`${moved.url}#main`],
      403,
      `repository location refused: submodule 'x': ${elsewhere.url}/x.git is not on the allow-list`,
    ],
  ];
  for (const [parts, status, message] of cases) {
    const reply = await request(site, ...parts);
    expect([reply.status, reply.message.slice(0, message.length)]).toEqual([status, message]);
  }
  expect([site.list("ci-data"), await queued(site), elsewhere.requests]).toEqual([[], [], []]);
});

test("as shipped, a repository on loopback is refused", async () => {
  const { server, site, location } = await project({ "ci-repository-allow": undefined });
  const reply = await request(site, location);
  expect(reply).toMatchObject({ status: 403, message: expect.stringContaining("ci-repository-allow") });
  expect(server.requests).toEqual([]);
});

test("a pkg repository is loaded, with the breakpoint and the handler's URLs", async () => {
  const root = scratchDirectory(await pkgFiles(["hello/1.0.0", "hello/1.1.0"]));
  const server = await serve((request, response) => sendStatic(root, request, response));
  const args = ["--result-url", "https://ci.example.org/x/", "--cancel-url", "https://ci.example.org/x?ci-cancel"];
  const site = await startBuildSite({ ...LOAD, "ci-repository-allow": server.host, "ci-handler-argument": args });

  const { message, reference } = await request(site, `${server.url}/1`, ["hello/1.1.0"], "builds: linux\n", {
    interactive: "error",
  });
  expect(message).toBe(
    `CI request is queued: https://ci.example.org/x/@${reference}\nTo cancel CI request: https://ci.example.org/x?ci-cancel=${reference}&reason=`,
  );
  const { task } = await site.take({ "interactive-mode": "true", "interactive-login": "here" });
  expect(task).toMatchObject({ version: "1.1.0", repositoryType: "pkg", interactive: "error" });
});

test("overrides that are too long to copy to every package are refused", async () => {
  const root = scratchDirectory(await pkgFiles(Array.from({ length: 100 }, (_, number) => `lib${number}/1.0.0`)));
  const server = await serve((request, response) => sendStatic(root, request, response));
  const site = await startBuildSite({ ...LOAD, "ci-repository-allow": server.host });
  const overrides = `build-exclude: ${"x".repeat(900)}\n`.repeat(60);

  expect(await request(site, `${server.url}/1`, [], overrides)).toMatchObject({
    status: 422,
    message: "the build values of 100 packages are too long together; select fewer",
  });
  expect((await request(site, `${server.url}/1`, ["lib1"], overrides)).status).toBe(200);
});

test("the handler also runs as a program", async () => {
  const server = await gitServer();
  const repository = server.repository("hello.git");
  repository.commit(packageFiles("hello", "1.0.0"));
  const site = createBuildSite({
    ...CI,
    host: "https://ci.example.org",
    "ci-repository-allow": server.host,
    "ci-handler": path.join(PROJECT, "handlers-examples/load"),
    "ci-handler-argument": ["--config", "$SITE/brep.conf"],
  });
  await site.start();
  const { message, reference } = await request(site, `${repository.url}#main`, [], "builds: gcc\n");
  expect(message).toBe(`CI request is queued: https://ci.example.org/@${reference}`);
  expect([await queued(site), site.list("ci-data")]).toEqual([["hello linux-gcc_12"], []]);
});

test("brep check reports what loading lacks", async () => {
  const site = createSite({ ...LOAD, "ci-repository-allow": "exa mple", "ci-handler-argument": "brep-load" });
  const { exitCode, stdout, stderr } = await site.brep("check");
  expect(exitCode).toBe(1);
  for (const problem of ["needs a configuration with build-config", "invalid allow-list entry", "'brep-load'"])
    expect(stdout + stderr).toContain(problem);
});

test("an old git is named by brep check and by the reply", async () => {
  const site = createBuildSite(
    { ...LOAD, "ci-repository-allow": "127.0.0.1" },
    { "bin/git": "#!/bin/sh\necho git version 2.34.1\n" },
  );
  fs.chmodSync(site.path("bin/git"), 0o755);
  const server = await gitServer();
  const problem = expect.stringContaining("git 2.37 or later is needed, but 2.34 is installed");

  expect(await site.brep("check")).toMatchObject({ exitCode: 0, stderr: problem });
  await site.start();
  expect(await request(site, `${server.url}/tide.git#main`)).toMatchObject({ status: 422, message: problem });
});

test("stock bdep ci queues the version that it computed", { timeout: 240_000 }, async (context) => {
  needs(context, "bdep", "bpkg", "b");
  const server = await gitServer();
  const origin = server.repository("hello.git");
  origin.commit({
    ...packageFiles("hello", "0.1.0-a.0.z"),
    "repositories.manifest": ": 1\n",
    ".gitignore": ".bdep/\nbuild/bootstrap/\n",
  });
  const site = await startBuildSite({ ...LOAD, "ci-repository-allow": server.host });

  const home = scratchDirectory();
  const run = execa({ cwd: home, env: { ...GIT_ENV, HOME: home }, all: true });
  await run`git clone --quiet ${origin.url} hello`;
  await run`bdep init -d hello -C ${path.join(home, "out")} @out --`;
  const { all } = await run`bdep ci -d hello --yes --server ${site.url} --builds gcc`;

  expect(all).toContain(`CI request is queued: ${site.url}@`);
  expect(await queued(site)).toEqual(["hello linux-gcc_12"]);
  expect(site.list("ci-data")).toEqual([]);
});
