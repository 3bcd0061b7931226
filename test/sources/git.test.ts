import { randomBytes } from "node:crypto";
import fs from "node:fs";
import path from "node:path";
import { execa } from "execa";
import { beforeEach, describe, expect, onTestFinished, test, vi } from "vitest";
import { parseLocation } from "../../src/build2/location.js";
import { packageValues } from "../../src/build2/package/serialize.js";
import { parseManifestList } from "../../src/manifest/parse.js";
import { selectCommits } from "../../src/sources/git/references.js";
import { submoduleLocation } from "../../src/sources/submodules.js";
import { serve } from "../platform/net/serve.js";
import { needs } from "../support/needs.js";
import { scratchDirectory, writeFiles } from "../support/scratch.js";
import { gitDaemon, gitServer, packageFiles } from "./git-server.js";
import { fetcherFor, fetchPackage, labels, open } from "./support.js";

beforeEach((context) => needs(context, "git"));

const modules = (entries) =>
  Object.entries(entries)
    .map(([name, url]) => `[submodule "${name}"]\n\tpath = ${name}\n\turl = ${url}\n`)
    .join("");

async function hello(options = {}) {
  const server = await gitServer(options);
  const repository = server.repository("hello.git");
  const commit = repository.commit(packageFiles("hello", "1.0.0"));
  return { server, repository, commit };
}

/** A project whose README and one package are in a submodule, reached through links. */
async function project() {
  const server = await gitServer();
  const upstream = server.repository("vendor/upstream.git");
  const files = { "doc/README.md": "# Upstream\r\n", ...packageFiles("libinner", "2.0.0-b.1.z") };
  const inner = upstream.commit(files, "2029-06-07T08:09:10Z");
  const repository = server.repository("team/hello.git");
  const commit = repository.commit({
    ".gitmodules": modules({ upstream: "../../vendor/upstream.git" }),
    upstream: { submodule: inner },
    "repositories.manifest": ": 1\nsummary: Hello\n:\nrole: prerequisite\nlocation: ../other.git#main\n",
    "packages.manifest": ": 1\nlocation: libhello/\n:\nlocation: hello\n:\nlocation: upstream/\n",
    ...packageFiles("libhello", "1.1.0-a.0.z", "description-file: README.md\nchanges-file: ../NEWS\n", "libhello"),
    ...packageFiles("hello", "1.1.0-a.0.z+2", "depends: libhello == $\n", "hello"),
    "libhello/README.md": { symlink: "../docs/README.md" },
    docs: { symlink: "upstream/doc" },
    NEWS: "News\n",
    "hello/run": "#!/bin/sh\n",
  });
  return { server, repository, commit, inner };
}

describe("fragments", () => {
  test("select branches, tags, commits and patterns", async () => {
    const { server, repository, commit: first } = await hello();
    repository.git("tag", "v1.0.0");
    const commitAt = (version, day) => repository.commit(packageFiles("hello", version), `2030-02-0${day}T00:00:00Z`);
    const untagged = commitAt("1.0.5", 1);
    commitAt("1.1.0", 2);
    repository.git("tag", "--annotate", "--message=Release", "v1.1.0");
    commitAt("1.1.0+1", 3);
    repository.git("tag", "v1.1.0+1");
    repository.git("branch", "feature/x");
    const last = commitAt("2.0.0", 4);
    repository.git("tag", "nightly");

    const sources = fetcherFor(server.host);
    const expected = {
      "": ["1.0.0", "1.1.0+1"],
      "#main": ["2.0.0"],
      "#HEAD": ["2.0.0"],
      "#feature/x": ["1.1.0+1"],
      "#/tags/v1.1.0": ["1.1.0"],
      "#v1.*,-v1.1.0": ["1.0.0", "1.1.0+1"],
      "##main,-v1.0.0": ["1.1.0+1", "2.0.0"],
      [`#${untagged}`]: ["1.0.5"],
      [`#main@${first.toUpperCase()}`]: ["1.0.0"],
      [`#${last.slice(0, 8)}`]: ["2.0.0"],
      "#v9.*": [],
    };
    for (const [fragment, versions] of Object.entries(expected)) {
      const found = labels(await sources.open(parseLocation(repository.url + fragment)));
      expect(found, fragment).toEqual(versions.map((version) => `hello/${version}`));
    }
  });

  test.for([
    ["#mian", "the repository has no branch or tag 'mian'"],
    ["#abcdef12", "for a commit, write all 40 digits"],
    [`#main@${"1".repeat(40)}`, `has no commit ${"1".repeat(40)}: it is gone`],
    [`#main@${"-".repeat(40)}`, "is not a commit id"],
  ])("%s names what is missing", async ([fragment, message]) => {
    const { server, repository } = await hello();
    await expect(open(server, repository.url + fragment)).rejects.toThrow(message);
  });

  test.for(["old", "dumb"])("find a commit inside a branch on a server that is %s", async (protocol) => {
    const { server, repository, commit } = await hello({ protocol });
    repository.commit(packageFiles("hello", "2.0.0"));
    repository.git("update-server-info");
    expect(labels(await open(server, `${repository.url}#main@${commit}`))).toEqual(["hello/1.0.0"]);
    expect(labels(await open(server, `${repository.url}#main`))).toEqual(["hello/2.0.0"]);
  });
});

describe("packages", () => {
  test("are read through links and submodules, with snapshots completed", async () => {
    const { server, repository, commit, inner } = await project();
    const { packages, links } = await open(server, `${repository.url}#main`);

    const snapshot = `1.1.0-a.0.20300102010405.${commit.slice(0, 12)}`;
    const innerSnapshot = `2.0.0-b.1.20290607080910.${inner.slice(0, 12)}`;
    expect(labels({ packages })).toEqual([`libhello/${snapshot}`, `hello/${snapshot}+2`, `libinner/${innerSnapshot}`]);
    expect(packages[0].manifest.description).toEqual({ text: "# Upstream\n", type: "text/markdown;variant=GFM" });
    expect(packages[0].manifest.changes[0].text).toBe("News\n");
    expect(packageValues(packages[1].manifest)).toContainEqual(["depends", `libhello == ${snapshot}`]);
    expect(links.map(({ location }) => location.text)).toEqual([`${server.url}/team/other.git#main`]);
  });

  test("equal those that bpkg finds", async (context) => {
    needs(context, "bpkg", "b");
    const { server, repository } = await project();
    const args = ["rep-info", "--packages", "--manifest", "--deep", `${repository.url}#main`];
    const theirs = parseManifestList((await execa("bpkg", args, { cwd: scratchDirectory() })).stdout);

    const { packages } = await open(server, `${repository.url}#main`);
    expect(packages.map(({ manifest }) => packageValues(manifest))).toEqual(
      theirs.map((pairs) => pairs.filter(([name]) => name !== "location" && name !== "fragment")),
    );
  });

  test("are written out whole, with links, modes and submodules", async () => {
    const { server, repository } = await project();
    const { packages } = await open(server, `${repository.url}#main`);
    const directory = scratchDirectory();

    expect(await fetchPackage(packages[0], directory)).toBe(path.join(directory, "libhello"));
    expect(fs.readlinkSync(path.join(directory, "docs"))).toBe("upstream/doc");
    expect(fs.readFileSync(path.join(directory, "libhello/README.md"), "utf8")).toBe("# Upstream\r\n");
    expect(fs.statSync(path.join(directory, "hello/run")).mode & 0o111).toBe(0o111);
    expect(fs.statSync(path.join(directory, "NEWS")).mode & 0o111).toBe(0);
  });

  test("keep .z without build2's version module", async () => {
    const { server, repository } = await hello();
    const bootstrap = "project = hello\n# using version\n";
    repository.commit({ ...packageFiles("hello", "1.0.0-a.0.z"), "./build/bootstrap.build": bootstrap });
    expect(labels(await open(server, `${repository.url}#main`))).toEqual(["hello/1.0.0-a.0.z"]);
  });

  const described = packageFiles("hello", "1.0.0", "description-file: README\n");
  test.for([
    [{ ...described, README: { symlink: "../secret" } }, "manifest:6:19: 'README' leads outside the repository"],
    [{ ...described, README: { symlink: "/secret" } }, "manifest:6:19: 'README' leads outside the repository"],
    [{ ...described, README: { symlink: "README" } }, "manifest:6:19: 'README' leads through too many symbolic links"],
    [{ ...described, README: { symlink: "gone" } }, "manifest:6:19: 'README' leads through a symbolic link to nothing"],
    [{ ...described, README: "x".repeat(5_000_000) }, "manifest:6:19: 'README' is larger than 4194304 bytes"],
    [{ "packages.manifest": ": 1\nlocation: ../x\n" }, "packages.manifest:2:11: '../x' is outside the repository"],
    [{ "packages.manifest": ": 1\nlocation: lib/\n" }, "lib/manifest: does not exist"],
    [
      { "repositories.manifest": ": 1\nrole: friend\n" },
      "repositories.manifest:2:7: a role is base, prerequisite or complement",
    ],
    [packageFiles("hello", "1.0.0", "colour: red\n"), "manifest:6:1: unknown name 'colour' in package manifest"],
  ])("a fault names the file and the commit: $1", async ([files, message]) => {
    const { server, repository } = await hello();
    repository.commit(files);
    await expect(open(server, `${repository.url}#main`)).rejects.toMatchObject({
      message: `${message} (in heads/main)`,
    });
  });

  test("of a local directory have the snapshot that build2 gives them", async () => {
    const { repository } = await hello();
    const commit = repository.commit(packageFiles("hello", "1.0.0-a.0.z"));
    const location = parseLocation(repository.directory, "dir");
    const read = async () => labels(await fetcherFor(location.url).open(location));
    expect(await read()).toEqual([`hello/1.0.0-a.0.20300102010405.${commit.slice(0, 12)}`]);
    writeFiles(repository.directory, { "new.txt": "" });
    expect(await read()).toEqual(["hello/1.0.0-a.0.20300102010406"]);
  });
});

describe("the allow-list", () => {
  const redirectTo = (base) => (request, response) => response.writeHead(301, { location: base + request.url }).end();

  test("refuses a loopback address that is not listed", async () => {
    const { server, repository } = await hello();
    await expect(fetcherFor("*").open(parseLocation(`${repository.url}#main`))).rejects.toThrow(
      "not on the allow-list",
    );
    expect(server.requests).toEqual([]);
  });

  test("refuses a name that resolves to one, and connects to the address that it checked", async () => {
    const { server } = await hello();
    const location = parseLocation(`http://git.test:${server.port}/hello.git#main`);
    const resolver = async () => ["127.0.0.1"];
    await expect(fetcherFor("*", { resolver }).open(location)).rejects.toThrow("loopback, private or reserved");
    expect(server.requests).toEqual([]);

    expect(labels(await fetcherFor("git.test", { resolver }).open(location))).toEqual(["hello/1.0.0"]);
    const daemon = parseLocation(`git://git.test:${await gitDaemon(server.root)}/hello.git#main`);
    expect(labels(await fetcherFor("git.test", { resolver }).open(daemon))).toEqual(["hello/1.0.0"]);
  });

  test("holds across a redirect, and credentials stay behind", async () => {
    const { server } = await hello();
    const old = await serve(redirectTo(server.url));
    const location = parseLocation(`http://me:secret@${old.host}/hello.git#main`);

    await expect(fetcherFor(old.host).open(location)).rejects.toThrow(
      `${server.url}/hello.git is not on the allow-list`,
    );
    expect(server.requests).toEqual([]);
    expect(labels(await fetcherFor([old.host, server.host]).open(location))).toEqual(["hello/1.0.0"]);
    expect(server.requests.filter(({ headers }) => headers.authorization)).toEqual([]);
  });

  test("ends a circle of redirects", async () => {
    const server = await serve(redirectTo(""));
    await expect(open(server, `${server.url}/hello.git`)).rejects.toThrow("more than 5 redirects");
  });

  test("holds for submodules, unless they are left out", async () => {
    const { server, repository } = await hello();
    const other = await hello();
    const addresses = [other.repository.url, other.repository.directory];
    for (const url of addresses) {
      repository.commit({ ".gitmodules": modules({ extra: url }), extra: { submodule: other.commit } });
      const opening = open(server, `${repository.url}#main`);
      await expect(opening).rejects.toThrow(/^submodule 'extra': .* is not on the allow-list/);
    }
    repository.commit({ ".gitmodules": `${modules({ extra: other.repository.url })}\tupdate = none\n` });
    const { packages } = await open(server, `${repository.url}#main`);
    expect(fs.readdirSync(path.join(await fetchPackage(packages[0]), "extra"))).toEqual([]);
    expect(other.server.requests).toEqual([]);
  });

  test("is not undone by this user's git configuration or proxy", async () => {
    const { server, repository } = await hello();
    const other = await serve((_, response) => response.writeHead(500).end());
    const home = scratchDirectory({
      ".gitconfig": `[url "${other.url}"]\n\tinsteadOf = ${server.url}\n`,
      ".netrc": "default login operator password secret\n",
    });
    onTestFinished(() => void vi.unstubAllEnvs());
    vi.stubEnv("HOME", home).stubEnv("http_proxy", other.url).stubEnv("no_proxy", "").stubEnv("NO_PROXY", "");

    expect(labels(await open(server, `${repository.url}#main`))).toEqual(["hello/1.0.0"]);
    expect(other.requests).toEqual([]);
    expect(server.requests.filter(({ headers }) => headers.authorization)).toEqual([]);
  });
});

describe("fetching", () => {
  test("sends the location's credentials, and never repeats them", async () => {
    const wanted = `Basic ${btoa("me:p@ss")}`;
    const intercept = (request, response) =>
      request.headers.authorization !== wanted && response.writeHead(401, { "www-authenticate": "Basic" }).end();
    const { server } = await hello({ intercept });
    expect(labels(await open(server, `http://me:p%40ss@${server.host}/hello.git#main`))).toEqual(["hello/1.0.0"]);
    await expect(open(server, `http://me:wrong@${server.host}/hello.git#main`)).rejects.toMatchObject({
      message: `cannot read the git repository ${server.url}/hello.git: it does not exist, or needs credentials that were not given or not accepted`,
    });
  });

  test("says when there is no repository", async () => {
    const server = await gitServer();
    await expect(open(server, `${server.url}/gone.git`)).rejects.toThrow(
      /^cannot read the git repository .* not found/,
    );
  });

  test("stops at the limit of size, and leaves nothing", async () => {
    const { server, repository } = await hello();
    repository.commit({ "noise.bin": randomBytes(3_000_000) });
    const temporaryDirectory = scratchDirectory();
    const sources = fetcherFor(server.host, { maxBytes: 1_000_000, temporaryDirectory });
    await expect(sources.open(parseLocation(`${repository.url}#main`))).rejects.toThrow("larger than 1000000 bytes");
    await sources[Symbol.asyncDispose]();
    expect(fs.readdirSync(temporaryDirectory)).toEqual([]);
  });

  test("does not write out a small commit of large files", async () => {
    const { server, repository } = await hello();
    repository.commit({ "zeros.bin": Buffer.alloc(3_000_000) });
    const { packages } = await open(server, `${repository.url}#main`, { maxBytes: 1_000_000 });
    await expect(packages[0].fetchInto(scratchDirectory())).rejects.toThrow("larger than 1000000 bytes");
  });

  test("stops at the limit of time, and hangs up", async () => {
    const server = await serve(() => {});
    const opening = open(server, `${server.url}/hello.git`, { timeoutSeconds: 1 });
    await expect(opening).rejects.toThrow("fetching did not finish in 1 seconds");
    await expect.poll(() => server.requests.every(({ socket }) => socket.destroyed)).toBe(true);
  });

  test("runs ssh in batch mode, at the address that was checked", async () => {
    const { server } = await hello();
    // Stands in for ssh: notes its arguments and runs the remote command here.
    const bin = scratchDirectory({
      ssh: '#!/bin/sh\necho "$@" >> "$0.log"\nfor last; do :; done\nexec sh -c "$last"\n',
    });
    onTestFinished(() => void vi.unstubAllEnvs());
    vi.stubEnv("PATH", `${bin}:${process.env.PATH}`);
    const location = parseLocation(`ssh://git@git.test:${server.port}${server.root}/hello.git#main`);
    const resolver = async () => ["127.0.0.1"];

    await expect(fetcherFor("git.test", { resolver }).open(location)).rejects.toThrow("not on the allow-list");
    expect(labels(await fetcherFor(`ssh://git.test:${server.port}`, { resolver }).open(location))).toEqual([
      "hello/1.0.0",
    ]);
    const log = fs.readFileSync(path.join(bin, "ssh.log"), "utf8");
    expect(log).toContain(`-o BatchMode=yes -o HostName=127.0.0.1 -o HostKeyAlias=[git.test]:${server.port}`);
  });
});

test.for([
  ["../lib.git", "https://me@example.org/team/lib.git"],
  ["./lib", "git+https://me@example.org/team/app.git/lib"],
  ["https://example.com/lib", "git+https://example.com/lib"],
  ["git@example.com:team/lib.git", "ssh://git@example.com/team/lib.git"],
])("the submodule URL %s means %s", ([url, expected]) => {
  expect(submoduleLocation("lib", url, parseLocation("https://me@example.org/team/app.git#main")).text).toBe(expected);
});

test("patterns skip bdep's control branch, and are not matched against endless references", () => {
  const branch = (name) => ({ name: `refs/heads/${name}`, id: name, commit: name });
  const select = (name, references) =>
    selectCommits([{ exclusion: false, name }], references).map(({ commit }) => commit);
  expect(select("*", ["main", "build2-control"].map(branch))).toEqual(["main"]);

  const many = Array.from({ length: 10_000 }, (_, index) => branch(`topic-${index}`));
  expect(select("topic-999?", many)).toHaveLength(10);
  expect(() => select("*o".repeat(400), many)).toThrow("too many references");
});
