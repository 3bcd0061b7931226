import fs from "node:fs";
import path from "node:path";
import { execa } from "execa";
import { expect, test } from "vitest";
import { needs } from "../support/needs.js";
import { scratchDirectory, writeFiles } from "../support/scratch.js";
import { createSite, startSite } from "../support/site.js";
import { IDENTITY, PUBLISH, packageOf, run, submit } from "./support.js";

const BOOTSTRAP = "using version\nusing config\nusing dist\nusing install\n";

const PROJECT = {
  "packages.manifest": ": 1\nlocation: libgreet/\n:\nlocation: greet/\n",
  "repositories.manifest": ": 1\n",
  "libgreet/manifest":
    ": 1\nname: libgreet\nversion: 1.0.0\nproject: greet\nsummary: Library\nlicense: MIT\ndescription-file: README.md\n",
  "libgreet/README.md": "# libgreet\n\nSays *hello*.\n",
  "libgreet/build/bootstrap.build": `project = libgreet\n${BOOTSTRAP}`,
  "libgreet/build/root.build": "using c\n",
  "libgreet/build/export.build": "$out_root/\n{\n  include ./\n}\nexport $out_root/$import.target\n",
  "libgreet/buildfile": "./: lib{greet} doc{README.md} manifest\nlib{greet}: c{greet}\n",
  "libgreet/greet.c": 'const char* greeting (void) {return "hello from the repository";}\n',
  "greet/manifest": ": 1\nname: greet\nversion: 1.0.0\nsummary: Program\nlicense: MIT\ndepends: libgreet == $\n",
  "greet/build/bootstrap.build": `project = greet\n${BOOTSTRAP}`,
  "greet/build/root.build": "using c\n",
  "greet/buildfile": "import libs = libgreet%lib{greet}\n./: exe{greet} manifest\nexe{greet}: c{main} $libs\n",
  "greet/main.c": "#include <stdio.h>\nconst char* greeting (void);\nint main (void) {puts (greeting ());}\n",
};

/** Runs the real tools in a scratch directory, with no user's options or git configuration. */
function workbench(context) {
  needs(context, "b", "bpkg", "bdep", "git", "gcc", "curl", "openssl");
  const home = scratchDirectory({ ".gitconfig": "[user]\nname = Tester\nemail = tester@example.org\n" });
  const env = { HOME: home, no_proxy: "127.0.0.1", BPKG_FETCH_CACHE: "0" };
  const tool =
    (directory, options = {}) =>
    (program, ...args) =>
      execa(program, args, { cwd: path.join(home, directory), env, stdin: "ignore", all: true, ...options });
  return { home, tool };
}

test.for([
  { kind: "unsigned", isSigned: false, options: {}, section: "" },
  {
    kind: "signed, with tokens and sections",
    isSigned: true,
    section: "/stable",
    options: { "require-token": ["submit", "read"], "repository-section": "stable", root: "/team/" },
  },
])(
  "bdep publish, bpkg fetch and bpkg build: $kind",
  { timeout: 600_000 },
  async ({ isSigned, options, section }, context) => {
    const { home, tool } = workbench(context);
    const site = await startSite({ ...PUBLISH, ...options });
    fs.appendFileSync(site.config, `host ${new URL(site.url).origin}\n`);
    const trust = isSigned ? ["--trust", (await run(site, "repo", "key", ...IDENTITY)).trim()] : ["--trust-yes"];
    const token = isSigned && (await run(site, "token", "create", "team", "--scope", "submit,read")).trim();
    const credentials = token ? ["--curl-option", "--oauth2-bearer", "--curl-option", token] : [];

    writeFiles(path.join(home, "project"), PROJECT);
    const inProject = tool("project");
    await inProject("git", "init", "-q");
    await inProject("bdep", "init", "-C", "../project-gcc", "cc", "config.c=gcc");
    const publishing = ["publish", "--repository", site.url, "--control", "none", "--force=uncommitted", "--yes"];
    const publish = (name, ...more) => tool(`project/${name}`, { reject: false })("bdep", ...publishing, ...more);
    if (token) expect((await publish("greet")).all).toContain("a token with the submit scope is required");
    expect(await publish("greet", ...credentials)).toMatchObject({
      exitCode: 0,
      all: expect.stringContaining(
        "package is published: greet/1.0.0\n  warning: missing dependencies: libgreet == 1.0.0",
      ),
    });
    expect((await publish("libgreet", ...credentials)).exitCode).toBe(0);

    const bpkg = (...args) => tool("")("bpkg", ...args, "-d", "user");
    await bpkg("create", "cc", "config.c=gcc");
    await bpkg("add", `${site.url}1${section}`);
    if (token) await expect(bpkg("fetch", ...trust)).rejects.toThrow("401");
    if (token) writeFiles(home, { ".netrc": `machine 127.0.0.1 login token password ${token}\n` });
    const netrc = ["--curl-option", "--netrc"];
    await bpkg("fetch", ...trust, ...netrc);
    // The client's index now names a revision that has been replaced.
    await submit(site, packageOf("libgreet/1.0.0+1", "project: greet"), { section: "stable" }, token);
    await bpkg("build", "--yes", "greet", ...netrc);
    expect((await tool("")("user/greet-1.0.0/greet")).stdout).toBe("hello from the repository");

    await bpkg("fetch", ...netrc);
    expect((await bpkg("status", "libgreet")).stdout).toMatch(/configured 1.0.0 available 1.0.0\+1/);
  },
);

test("index and signature are what bpkg rep-create writes, and its repository can be imported", async (context) => {
  const { home, tool } = workbench(context);
  const site = await startSite({ ...PUBLISH, host: "https://example.org" });
  await run(site, "repo", "key", "--organization", 'Müller & "Söhne", #1+', "--email", "admin@example.org");
  const rich = [
    "project: tools",
    "topics: one two,three",
    "description-file: README.md",
    "changes-file: NEWS",
    `changes: ${"a long line ".repeat(20)}`,
    "depends: { liba libb } ~$ ? ($x) | libc >=1.0; Why.",
    "tests: libfoo-tests == $",
    "builds: all : -windows",
    "small-build-config: config.libfoo.small=true",
  ];
  const files = { "README.md": "# Ünïcode\r\n:\n\\\nlocation: x\n", NEWS: "First.", "build/root.build": "using c\n" };
  const labels = [
    "libfoo/1.10.0",
    "libfoo/1.9.0-b.1",
    "libfoo/1.9.0",
    "Libfoo_x/+2-0.1.0+3",
    "libfoo-x/1.0.0",
    "libfoo+/1",
  ];
  for (const label of labels) expect((await submit(site, label)).status).toBe(200);
  expect((await submit(site, packageOf("libfoo/2.0.0", rich.join("\n"), files))).status).toBe(200);

  await tool("")("cp", "-rL", site.path("repository/1"), "1");
  for (const file of ["packages.manifest", "signature.manifest"]) fs.rmSync(path.join(home, "1", file));
  const key = site.path("state/repository-keys", site.list("state/repository-keys")[0]);
  await tool("")("bpkg", "rep-create", "1", "--key", key);
  const { stdout } = await tool("")("bpkg", "rep-info", "--cert-organization", path.join(home, "1"));
  expect(stdout).toBe('Müller & "Söhne", #1+');

  const adopter = createSite(PUBLISH);
  await run(adopter, "repo", "import", home, "--key", key);
  for (const file of ["packages.manifest", "signature.manifest"]) {
    const theirs = fs.readFileSync(path.join(home, "1", file), "utf8");
    expect([site.read("repository/1", file), adopter.read("repository/1", file)]).toEqual([theirs, theirs]);
  }
});
