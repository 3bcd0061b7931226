import fs from "node:fs";
import os from "node:os";
import path from "node:path";
import { buffer } from "node:stream/consumers";
import { execa } from "execa";
import { expect, test } from "vitest";
import { publicPem } from "../../src/agent/signing/keys.js";
import { COMPANION_FILES, configTemplate } from "../../src/config/template.js";
import { packTar } from "../../src/platform/archive/pack-tar.js";
import { IDENTITY, packageOf, submit } from "../repository/support.js";
import { gitServer } from "../sources/git-server.js";
import { APT_PROGRAMS, aptClient } from "../support/apt.js";
import { brep } from "../support/brep.js";
import { needs } from "../support/needs.js";
import { sha256 } from "../support/requests.js";
import { scratchDirectory } from "../support/scratch.js";
import { startSite } from "../support/site.js";
import { generated, generator, greetLibrary, greetTests, projectOf } from "./build2-projects.js";
import { startAgent } from "./controller.js";
import { agentHome, KEY } from "./local.js";
import { barePackage, commitAll, library, program, under } from "./packages.js";

// From a request to a verified download, through the real server with the configuration that `brep init` writes.

const BUILD_MILLISECONDS = 280_000;
const timeout = BUILD_MILLISECONDS + 20_000;

const serverFiles = (settings) => ({
  "brep.conf": `${configTemplate("var")}\nbuild-bot-agent-keys keys\n${settings}\n`,
  buildtab: COMPANION_FILES.buildtab.replaceAll("x86_64", os.machine()),
  "keys/agent.pem": publicPem(KEY),
});

/** A server that has published two versions of the library, which it does not build by themselves. */
async function startServer(gitUrl = "http://127.0.0.1") {
  const site = await startSite({}, serverFiles(`ci-repository-allow ${gitUrl}`));
  for (const [version, answer] of [
    ["1.2.0", "42"],
    ["2.0.0", "0"],
  ]) {
    const files = library(version, answer);
    const directory = scratchDirectory({ ...files, manifest: `${files.manifest}builds: none\n` });
    const archive = await buffer(packTar(directory, { prefix: `libanswer-${version}`, gzip: true }));
    const fields = { archive: new File([archive], `libanswer-${version}.tar.gz`), sha256sum: sha256(archive) };
    expect(await site.post("?submit", fields)).toMatchObject({ status: 200 });
  }
  return site;
}

/** The program, a package that tests it, and a list of repositories that names the server for the library. */
const project = (site) => ({
  ...under("ask", program("1.0.0-a.0.z", "tests: ask-tests == $")),
  ...under("ask-tests", {
    ...barePackage("ask-tests", "1.0.0-a.0.z"),
    buildfile: "./: testscript manifest\n",
    testscript: "echo 'separate test' >|\n",
    Makefile: "all:\ncheck:\n\task && echo separate test\n",
  }),
  "packages.manifest": ": 1\nlocation: ask/\n:\nlocation: ask-tests/\n",
  "repositories.manifest": `: 1\nsummary: Asking\n:\nrole: prerequisite\nlocation: ${site.url}1\n`,
});

test.for([
  ["make", ["make"]],
  ["bpkg", ["bpkg", "b"]],
])(
  "a CI request becomes a green page and a verified download with %s",
  { timeout },
  async ([recipe, tools], context) => {
    needs(context, "bwrap", "git", "g++", "tar", ...tools);
    const git = await gitServer();
    const site = await startServer(git.url);
    const repository = git.repository("ask.git");
    const commit = repository.commit(project(site));
    const home = agentHome();
    const agent = startAgent(home, "--controller", site.url, "--allow", git.url, "--recipe", recipe);

    const { reference } = await site.post("?ci", { repository: `${repository.url}#main@${commit}` });
    const text = async (target) => (await site.fetch(target)).text();
    const state = async () => JSON.parse(await text(`@${reference}/-/api/status`));
    await expect.poll(state, { timeout: BUILD_MILLISECONDS, interval: 250 }).toMatchObject({ finished: true });

    const page = await text(`@${reference}`);
    const linksIn = (html) => [...new Set([...html.matchAll(/href="([^"]+)"/g)].map(([, link]) => link))];
    const links = linksIn(page);
    const log = await text(links.find((link) => link.includes("/log/")));
    expect((await state()).status, log).toBe("success");
    expect(page).toMatch(/<h1.*data-status="success"/);
    expect(log).toContain("answer: 42");
    expect(log).toContain("\nseparate test\n");

    const versionPage = await text(links.find((link) => link.includes("/ask/1.0.0-a.0.")));
    const downloads = linksIn(versionPage).filter((link) => /\.tar\.gz(\.sig|\.intoto\.jsonl)?$/.test(link));
    expect(downloads).toHaveLength(3);
    for (const link of downloads)
      fs.writeFileSync(home.at(path.basename(link)), Buffer.from(await (await site.fetch(link)).arrayBuffer()));
    const archive = home.at(path.basename(downloads.find((link) => link.endsWith(".gz"))));
    const [source, dependency] = (await home.verify(archive)).buildDefinition.resolvedDependencies;
    expect(source.digest).toEqual({ gitCommit: commit });
    expect(dependency).toMatchObject({ name: "libanswer/1.2.0", uri: `${site.url}1` });
    expect(await home.runFrom(archive, "bin/ask")).toBe("answer: 42");
    expect(await agent.stop()).toBe(0);
  },
);

const TUNED_CONFIG = `tuned-build-config:
\\
# The program's own variable, with a scope.
.../config.ask.word=tuned
!config.ask.global=everywhere
bpkg.configure.build:config.cxx.poptions=-DSTEP=1
b.create:config.cc.poptions=-DCREATE=2
bpkg:--diag-color

# It's the tests' turn.
{ config.ask_tests.word=loaded }+ ask-tests
"?libanswer >= 1.1.0"
{ --config-uuid=00000000-0000-0000-0000-000000000005 }+ ?sys:libanswer/*
+bpkg.bindist.archive.post:build/post.bx
;
Every kind of argument.
\\`;

/** The project, with a second package configuration, and a program and tests that print how they were configured. */
const configurableProject = (site) => ({
  ...project(site),
  "ask/manifest": `${project(site)["ask/manifest"]}${TUNED_CONFIG}\n`,
  "ask/build/bootstrap.build": `${project(site)["ask/build/bootstrap.build"]}global = $config.ask.global\n`,
  "ask/build/root.build": `${project(site)["ask/build/root.build"]}
config [string] config.ask.word ?= plain
cxx.poptions += "-DWORDS=\\"$config.ask.word/$global\\""
`,
  "ask/build/export.build": library()["build/export.build"],
  "ask/ask.cxx": `#include <cstdio>
#include <answer.hxx>
#ifndef STEP
#define STEP 0
#endif
#ifndef CREATE
#define CREATE 0
#endif
int main (int, char** argv)
{
  if (argv[1]) std::printf ("%s test: %d %s %d %d\\n", argv[1], answer (), WORDS, STEP, CREATE);
}
`,
  "ask-tests/build/root.build": "using cxx\nconfig [string] config.ask_tests.word ?= light\n",
  "ask-tests/buildfile": "import ask = ask%exe{ask}\n./: testscript manifest $ask\n./: test = $ask\n",
  "ask-tests/testscript": "$* $config.ask_tests.word >|\n",
});

/** Clones a project and runs `bdep ci` in it. Resolves to the request's id and the logs of its builds, which must pass. */
async function runBdepCi(site, repository, home, inits = [["-C", "../gcc", "cc", "config.cxx=g++"]]) {
  const env = { HOME: home.at() };
  await execa("git", ["clone", repository.url, home.at("clone")], { env });
  // Each command asks at most one question, such as whether to use an unsigned repository or whether to submit.
  const bdep = (...args) => execa("bdep", args, { cwd: home.at("clone"), env, input: "y\n", all: true });
  for (const words of inits) await bdep("init", ...words);
  const [, tenant] = /reference: (\S+)/.exec((await bdep("ci", "--server", site.url)).all);

  const api = async (name) => (await site.fetch(`@${tenant}/-/api/${name}`)).json();
  await expect
    .poll(() => api("status"), { timeout: BUILD_MILLISECONDS, interval: 250 })
    .toMatchObject({ finished: true });
  const logs = {};
  for (const { name, packageConfig, result } of (await api("builds")).items) {
    const log = await (await site.fetch(result.log)).text();
    expect(result.status, log).toBe("success");
    logs[`${name} ${packageConfig}`] = log;
  }
  return { tenant, logs };
}

test("bdep ci has each package configuration built as its arguments say", { timeout }, async (context) => {
  needs(context, "bwrap", "git", "g++", "curl", "tar", "bdep", "bpkg", "b");
  const git = await gitServer();
  const site = await startServer(git.url);
  const repository = git.repository("ask.git");
  repository.commit({ ...configurableProject(site), ".gitignore": ".bdep/\nbootstrap/\n" }, new Date().toISOString());
  const home = agentHome();
  startAgent(home, "--controller", site.url, "--allow", git.url);

  const { logs } = await runBdepCi(site, repository, home);

  expect(Object.keys(logs).sort()).toEqual(["ask default", "ask tuned"]);
  expect(logs["ask default"]).toContain("\nlight test: 42 plain/ 0 0\n");
  expect(logs["ask tuned"]).toContain("\nloaded test: 42 tuned/everywhere 1 2\n");
  expect(logs["ask tuned"]).toMatch(/^\+ bpkg update .* --diag-color ask$/m);
  expect(logs["ask tuned"]).toContain("does not run the hook bpkg.bindist.archive.post");
});

test("a project of several packages goes from bdep ci to packages that apt installs", { timeout }, async (context) => {
  needs(context, "bwrap", "git", "g++", "curl", "dh", "bdep", "bpkg", "b", ...APT_PROGRAMS);
  const git = await gitServer();
  const files = serverFiles(`ci-repository-allow ${git.url}`);
  const site = await startSite(
    {},
    {
      ...files,
      buildtab: `linux** linux ${os.machine()}-linux-gnu "all default host" config.install.root=/usr/local\n`,
    },
  );
  const version = "1.0.0-a.0.z";
  const bindist = "default-build-config: +bpkg.bindist.debian: +bbot.bindist.upload:";
  const packages = {
    gen: generator([], version),
    libgreet: greetLibrary(["tests: libgreet-tests == $", bindist], { version }),
    "libgreet-tests": greetTests("libgreet-tests", version),
    greeter: generated("greeter", ["depends: * gen == $", "depends: libgreet == $", bindist], {
      greets: true,
      version,
    }),
  };
  const repository = git.repository("greeter.git");
  repository.commit({ ...projectOf(packages), ".gitignore": ".bdep/\nbootstrap/\n" }, new Date().toISOString());
  const home = agentHome();
  startAgent(home, "--controller", site.url, "--allow", git.url);

  const { tenant, logs } = await runBdepCi(site, repository, home, [
    "-C ../host @host --type host -d gen cc config.config.load=~host".split(" "),
    "-C ../gcc @gcc --default -d libgreet -d libgreet-tests -d greeter cc".split(" "),
  ]);

  expect(Object.keys(logs).sort()).toEqual(["gen default", "greeter default", "libgreet default"]);
  expect(logs["libgreet default"]).toMatch(/^libgreet-tests: hello \S+\/prefix\/include\/greet.h$/m);
  const [, system] = /^uploaded greeter_\S+~([a-z]+[\d.]+)_\w+\.deb$/m.exec(logs["greeter default"]);
  const apt = await aptClient(`${site.url}@${tenant}/`, `${system}/default/`, { installed: ["libc6", "libgcc-s1"] });
  await apt.get("update");
  expect(await apt.get("install", "greeter")).toMatch(/^Setting up libgreet/m);
  const env = { LD_LIBRARY_PATH: apt.path(`usr/lib/${os.machine()}-linux-gnu`) };
  expect((await execa(apt.path("usr/bin/greeter"), { env })).stdout).toBe("hello: generated");
});

test("a published package is built from a signed repository that needs a token", { timeout }, async (context) => {
  needs(context, "bwrap");
  const site = await startSite({}, serverFiles("require-token read\nupload-max-size bindist=2000000"));
  await site.server.stop();
  const { port } = site.server;
  fs.appendFileSync(site.config, `host http://127.0.0.1:${port}\n`);
  expect(await site.brep("repo", "key", ...IDENTITY)).toMatchObject({ exitCode: 0 });
  const token = (await site.brep("token", "create", "agent", "--scope", "read")).stdout.trim();
  await site.start({ port });
  await submit(site, packageOf("small/1.0.0", "", { "install.sh": 'head -c 1500000 /dev/urandom > "$BREP_OUTPUT/a"' }));
  await submit(site, packageOf("large/1.0.0", "", { "install.sh": 'head -c 9000000 /dev/urandom > "$BREP_OUTPUT/a"' }));
  const home = agentHome();

  const agent = startAgent(
    home,
    "--controller",
    site.url.replace("//", `//agent:${token}@`),
    "--recipe",
    home.at("script.toml"),
  );

  await agent.logs("[small/1.0.0] success");
  await agent.logs("answered 413: bindist upload size exceeds limit");
  expect(agent.log).not.toContain(token);
});

test("brep build runs bpkg on local packages, with a dependency from another repository", {
  timeout,
}, async (context) => {
  needs(context, "bwrap", "git", "g++", "tar", "bpkg", "b");
  const site = await startServer();
  const user = { ...barePackage("user", "1.0.0", "depends: ask"), buildfile: "import ask = ask%exe{ask}\n./: $ask\n" };
  const files = {
    ...project(site),
    ...under("user", user),
    "ask/build/export.build": library()["build/export.build"],
    "packages.manifest": ": 1\nlocation: user/\n:\nlocation: ask/\n:\nlocation: ask-tests/\n",
  };
  const home = agentHome(under("project", files));
  commitAll(home.at("project"));

  const options = ["--state-dir", home.at("state"), "--allow", site.url, "--output", home.at("out"), "--verbose"];
  const { exitCode, stdout, stderr } = await brep(["build", ...options], { cwd: home.at("project") });

  expect(exitCode, stderr).toBe(0);
  expect(stdout).toMatch(/^ask\/\S+ +success .*\nuser\/1.0.0 +success .*\n2 built/);
  expect(home.read("out/ask.log")).toMatch(/fetched libanswer\/1.2.0 .*g\+\+ .*answer\.cxx.*\nseparate test\n/s);
  expect(home.read("out/user.log")).not.toContain(".cxx");
  expect(await home.runFrom(/\S+\.tar\.gz/.exec(stdout)[0], "bin/ask")).toBe("answer: 42");
});
