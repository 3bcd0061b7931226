import fs from "node:fs";
import path from "node:path";
import { execa } from "execa";
import { expect, test } from "vitest";
import { parseManifestList } from "../../src/manifest/parse.js";
import { needs } from "../support/needs.js";
import { scratchDirectory, writeFiles } from "../support/scratch.js";
import { createSite, startSite } from "../support/site.js";
import { fetchable, IDENTITY, PUBLISH, packageOf, run, submit } from "./support.js";

const BOOTSTRAP = "using version\nusing config\nusing dist\nusing install\n";

/** A library and a program that prints the library's version. */
const project = (version) => ({
  "packages.manifest": ": 1\nlocation: libgreet/\n:\nlocation: greet/\n",
  "repositories.manifest": ": 1\n",
  ".gitignore": ".bdep/\nbootstrap/\n/greet/greet\n",
  "libgreet/manifest": `: 1\nname: libgreet\nversion: ${version}\nproject: greet\nsummary: Library\nlicense: MIT\ndescription-file: README.md\n`,
  "libgreet/README.md": "# libgreet\n\nSays *hello*.\n",
  "libgreet/build/bootstrap.build": `project = libgreet\n${BOOTSTRAP}`,
  "libgreet/build/root.build": "using c\n",
  "libgreet/build/export.build": "$out_root/\n{\n  include ./\n}\nexport $out_root/$import.target\n",
  "libgreet/buildfile": "./: lib{greet} doc{README.md} manifest\nlib{greet}: c{greet}\n",
  "libgreet/greet.c": `const char* greeting (void) {return "hello from ${version}";}\n`,
  "greet/manifest": `: 1\nname: greet\nversion: ${version}\nsummary: Program\nlicense: MIT\ndepends: libgreet == $\n`,
  "greet/build/bootstrap.build": `project = greet\n${BOOTSTRAP}`,
  "greet/build/root.build": "using c\n",
  "greet/buildfile": "import libs = libgreet%lib{greet}\n./: exe{greet} manifest\nexe{greet}: c{main} $libs\n",
  "greet/main.c": "#include <stdio.h>\nconst char* greeting (void);\nint main (void) {puts (greeting ());}\n",
});

/** Runs the real tools as a user with a new home directory, who keeps their defaults and answers "y" when asked. */
function workbench(context) {
  needs(context, "b", "bpkg", "bdep", "git", "gcc", "curl", "openssl");
  const home = scratchDirectory({ ".gitconfig": "[user]\nname = Tester\nemail = tester@example.org\n" });
  const user = { env: { HOME: home, PATH: process.env.PATH }, extendEnv: false, input: "y\n".repeat(5), all: true };
  const tool =
    (directory, options = {}) =>
    (program, ...args) =>
      execa(program, args, { cwd: path.join(home, directory), ...user, ...options });
  return { home, tool };
}

async function sign(site) {
  fs.appendFileSync(site.config, `host ${new URL(site.url).origin}\n`);
  await run(site, "repo", "key", ...IDENTITY);
}

const SECTIONS = { "repository-section": ["stable", "*=testing"] };
const TOKENS = { "require-token": ["submit", "read"] };

test.for([
  { kind: "unsigned", isSigned: false, options: {} },
  { kind: "signed", isSigned: true, options: {} },
  { kind: "unsigned, with sections and tokens", isSigned: false, options: { ...SECTIONS, ...TOKENS } },
  {
    kind: "signed, with sections, tokens and a root",
    isSigned: true,
    options: { ...SECTIONS, ...TOKENS, root: "/team/" },
  },
])("publish, fetch and build, twice over: $kind", { timeout: 600_000 }, async ({ isSigned, options }, context) => {
  const { home, tool } = workbench(context);
  const site = await startSite({ ...PUBLISH, ...options });
  if (isSigned) await sign(site);
  const location = `${site.url}1${"repository-section" in options ? "/stable" : ""}`;
  const createToken = async () => (await run(site, "token", "create", "team", "--scope", "submit,read")).trim();
  const token = "require-token" in options ? await createToken() : undefined;
  const netrc = token ? ["--curl-option", "--netrc"] : [];

  const inProject = tool("project");
  const release = async (version) => {
    writeFiles(path.join(home, "project"), project(version));
    await inProject("sh", "-c", "git init -q && git add . && git commit -qm Release");
  };
  const publish = (...packages) =>
    inProject("bdep", "publish", "--repository", site.url, "--control", "none", ...netrc, ...packages);
  const bpkg = (...args) => tool("user")("bpkg", ...args, ...netrc);
  const greeting = async (version) => (await tool("")(`user/greet-${version}/greet`)).stdout;

  await release("1.0.0");
  await inProject("bdep", "init", "-C", "../project-gcc", "cc");
  await tool("")("bpkg", "create", "-d", "user", "cc");
  await bpkg("add", location);
  if (token) {
    await expect(publish()).rejects.toThrow("a token with the submit scope is required");
    await expect(bpkg("fetch")).rejects.toThrow("401");
    writeFiles(home, { ".netrc": `machine 127.0.0.1 login token password ${token}\n` });
  }
  expect((await publish("-d", "greet")).all).toContain(
    "package is published: greet/1.0.0\n  warning: missing dependencies: libgreet == 1.0.0",
  );
  await publish("-d", "libgreet");
  await bpkg("fetch");
  // The client's index names a revision that is replaced before it is downloaded.
  await submit(site, packageOf("libgreet/1.0.0+1", "project: greet"), { section: "stable" }, token);
  await bpkg("build", "greet");
  expect(await greeting("1.0.0")).toBe("hello from 1.0.0");

  await bpkg("fetch");
  expect((await bpkg("status", "libgreet")).stdout).toMatch(/configured 1.0.0 available 1.0.0\+1/);
  // This fetch finds nothing changed, which bpkg's fetch cache learns from signature.manifest alone.
  await bpkg("fetch");

  await release("1.1.0");
  await publish();
  await bpkg("fetch");
  await bpkg("build", "greet");
  expect(await greeting("1.1.0")).toBe("hello from 1.1.0");
});

test("a client follows a repository that is signed after its first fetch", async (context) => {
  const { tool } = workbench(context);
  const site = await startSite(PUBLISH);
  const bpkg = (...args) => tool("")("bpkg", ...args, "-d", "user");
  await submit(site, "libgreet/1.0.0");
  await bpkg("create");
  await bpkg("add", `${site.url}1`);
  await bpkg("fetch");

  await sign(site);
  await submit(site, "libgreet/1.1.0");
  const { all } = await bpkg("fetch");

  expect(all).toContain("Example, Inc");
  expect((await bpkg("status", "libgreet")).stdout).toBe("libgreet available 1.1.0 1.0.0");
});

test("the index holds what bpkg rep-create writes, and its repository can be imported", async (context) => {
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
  // The values are compared, since 0.17 and 0.18 each write a multi-line value in their own way.
  const theirs = parseManifestList(fs.readFileSync(path.join(home, "1/packages.manifest")));
  for (const each of [site, adopter]) {
    expect(parseManifestList(each.read("repository/1/packages.manifest")).slice(1)).toEqual(theirs.slice(1));
    expect(fetchable(each)).toHaveLength(labels.length + 1);
  }
});
