import { randomBytes } from "node:crypto";
import fs from "node:fs";
import path from "node:path";
import { execa } from "execa";
import { beforeEach, describe, expect, onTestFinished, test, vi } from "vitest";
import { copyFiles, listFiles } from "../../src/agent/packages/files.js";
import { parseLocation } from "../../src/build2/location.js";
import { lfsEndpoint } from "../../src/sources/lfs/endpoint.js";
import { needs } from "../support/needs.js";
import { scratchDirectory, writeFiles } from "../support/scratch.js";
import { GIT_ENV, gitServer, packageFiles } from "./git-server.js";
import { LFS_ATTRIBUTES, lfsServer, pointerTo } from "./lfs-server.js";
import { sha256 } from "./pkg-repository.js";
import { fetcherFor, fetchPackage, open } from "./support.js";

beforeEach((context) => needs(context, "git"));

const HELLO = packageFiles("hello", "1.0.0");
const submodule = (commit) => ({
  ".gitmodules": '[submodule "inner"]\npath = inner\nurl = ../inner.git\n',
  inner: { submodule: commit },
});

/** Each file's mode and bytes, by its path. */
function filesIn(root) {
  const names = fs.readdirSync(root, { recursive: true, encoding: "utf8" });
  return Object.fromEntries(
    names
      .map((name) => [name, fs.lstatSync(path.join(root, name))])
      .filter(([name, status]) => status.isFile() && !name.split("/").includes(".git"))
      .map(([name, { mode }]) => [
        name,
        `${mode & 0o100 ? "x" : "-"}${fs.readFileSync(path.join(root, name), "latin1")}`,
      ]),
  );
}

async function checkedOut(allow, url, options = {}) {
  const { packages } = await fetcherFor(allow, options).open(parseLocation(`${url}#main`));
  return filesIn(await fetchPackage(packages[0]));
}

async function cloned(url, { lfs = false } = {}) {
  const home = scratchDirectory();
  const run = execa({ cwd: home, env: { ...GIT_ENV, GIT_CONFIG_GLOBAL: path.join(home, "config"), HOME: home } });
  if (lfs) await run`git lfs install --skip-repo`;
  await run`git clone --quiet --recurse-submodules ${url} clone`;
  return path.join(home, "clone");
}

describe(".gitattributes", () => {
  test("gives the files of a real clone", async () => {
    const server = await gitServer();
    const inner = server
      .repository("inner.git")
      .commit({ ".gitattributes": "*.txt eol=crlf\n", "a.txt": "a\n", "a.bat": "a\n" });
    const repository = server.repository("hello.git");
    repository.commit({ "mixed.auto": "a\r\nb\n" });
    repository.commit({
      ...HELLO,
      ...submodule(inner),
      ".gitattributes": [
        "[attr]dos text eol=crlf",
        "*.bat dos",
        "*.auto text=auto eol=crlf",
        "*.c ident",
        "*.rc text working-tree-encoding=UTF-16LE-BOM eol=crlf",
        "kept export-ignore export-subst",
        "*.raw eol=crlf -text\n",
      ].join("\n"),
      "run.bat": "#!/bin/sh\necho\n",
      "odd \t\n\u00e9 name.bat": "a\n",
      "binary.auto": "a\0\n",
      "a.raw": "a\n",
      "id.c": "$Id$\n",
      "app.rc": Buffer.from("\ufeffcaf\u00e9\r\n", "utf16le"),
      kept: "$Format:%H$\n",
      "unix/.gitattributes": "*.bat eol=lf\n",
      "unix/run.bat": "a\n",
      "link.bat": { symlink: "run.bat" },
    });

    const files = await checkedOut(server.host, repository.url);
    expect(files).toEqual(filesIn(await cloned(repository.url)));
    expect(files).toMatchObject({
      "run.bat": "x#!/bin/sh\r\necho\r\n",
      "id.c": expect.stringMatching(/\$Id: \w{40} \$/),
      "app.rc": "-\xff\xfec\0a\0f\0\xe9\0\r\0\n\0",
      "inner/a.txt": "-a\r\n",
      "inner/a.bat": "-a\n",
    });
  });

  test("holds for the texts that the loader reads", async () => {
    const server = await gitServer();
    const repository = server.repository("hello.git");
    repository.commit({
      ...packageFiles("hello", "1.0.0", "description-file: README\nchanges-file: history\n"),
      ".gitattributes": "* text eol=crlf ident\n",
      README: "$Id$\n",
      history: "$Id$\n",
    });
    const [{ manifest }] = (await open(server, `${repository.url}#main`)).packages;
    const text = `$Id: ${repository.git("rev-parse", "HEAD:README")} $\n`;
    expect([manifest.description.text, manifest.changes[0].text]).toEqual([text, text]);
  });

  test("runs no filter, though this user has defined it", async () => {
    const server = await gitServer();
    const repository = server.repository("hello.git");
    repository.commit({ ...HELLO, ".gitattributes": "a filter=upper eol=crlf\n", a: "a\n" });
    const home = scratchDirectory({ ".gitconfig": '[filter "upper"]\nsmudge = tr a-z A-Z\n' });
    onTestFinished(() => void vi.unstubAllEnvs());
    vi.stubEnv("HOME", home);
    expect((await checkedOut(server.host, repository.url)).a).toBe("-a\r\n");
  });

  test("cannot grow files past the limit", async () => {
    const server = await gitServer();
    const repository = server.repository("hello.git");
    repository.commit({ ...HELLO, ".gitattributes": "a ident\n", a: "$Id$".repeat(100_000) });
    await expect(checkedOut(server.host, repository.url, { maxBytes: 1_000_000 })).rejects.toThrow(
      ".gitattributes makes 'a' larger than 1000000 bytes",
    );
  });
});

describe("Git LFS", () => {
  async function project(files, options = {}) {
    const server = await lfsServer(options);
    const repository = server.repository("hello.git");
    repository.commit({ ...HELLO, ...LFS_ATTRIBUTES, ...files(server) });
    return { server, repository };
  }

  test("gives the files of a real clone with git-lfs", async (context) => {
    needs(context, "git-lfs");
    const noise = randomBytes(200_000);
    const { server, repository } = await project(({ store, repository }) => ({
      ...submodule(repository("inner.git").commit({ ...LFS_ATTRIBUTES, "b.bin": store("inner") })),
      ...Object.fromEntries(Array.from({ length: 101 }, (_, index) => [`many/${index}.bin`, store(`n${index}`)])),
      "a.bin": store(noise),
      "same.bin": store(noise),
      "empty.bin": "",
      "whole.bin": "committed without LFS",
      "example.txt": pointerTo("no attribute"),
    }));
    const files = await checkedOut(server.host, repository.url);
    const endpoints = new Set(server.batches());
    expect(files).toMatchObject({ "a.bin": `-${noise.toString("latin1")}`, "inner/b.bin": "-inner" });
    server.requests.length = 0;
    expect(files).toEqual(filesIn(await cloned(repository.url, { lfs: true })));
    expect(endpoints).toEqual(new Set(server.batches()));
  });

  test("the loader fetches only what a manifest names", async () => {
    const { server, repository } = await project(({ store }) => ({
      ...packageFiles("hello", "1.0.0", "description-file: README\n"),
      ".gitattributes": "README filter=lfs\n*.bin filter=lfs\n",
      README: store("About\n"),
      "a.bin": pointerTo("absent"),
    }));
    const { packages } = await open(server, `${repository.url}#main`);
    expect(packages[0].manifest.description.text).toBe("About\n");
  });

  test.for([
    ["absent", () => pointerTo("absent"), "does not give the object .*: 'No such object'"],
    ["damaged", ({ objects }) => objects.set(sha256("good"), "evil") && pointerTo("good"), "checksum mismatch"],
    ["longer than its pointer says", ({ store }) => store("good") && pointerTo("good", 3), "larger than 3 bytes"],
    ["shorter than its pointer says", ({ store }) => store("good") && pointerTo("good", 5), "it has 4 bytes"],
    ["too large", () => pointerTo("a", 50_000_001), "it is larger than 50000000 bytes"],
    ["too large with the rest", () => pointerTo("a", 49_999_999), "take the downloads past 50000000 bytes"],
    ["behind a broken pointer", () => pointerTo("a").replace("sha256:", "md5:"), "no valid oid and size"],
    ["behind an extension", () => pointerTo("a").replace("oid", `ext-0-zip sha256:${sha256("b")}\noid`), "extension"],
  ])("names a submodule's file whose object is %s", async ([, pointer, cause]) => {
    const { server, repository } = await project((server) =>
      submodule(server.repository("inner.git").commit({ ...LFS_ATTRIBUTES, "a.bin": pointer(server) })),
    );
    await expect(checkedOut(server.host, repository.url)).rejects.toThrow(
      new RegExp(`^cannot fetch the Git LFS file 'inner/a.bin': .*${cause}`),
    );
  });

  test("names the file when the server has no LFS", async () => {
    const server = await gitServer();
    const repository = server.repository("hello.git");
    repository.commit({ ...HELLO, ...LFS_ATTRIBUTES, "a.bin": pointerTo("a") });
    await expect(checkedOut(server.host, repository.url)).rejects.toThrow(
      `'a.bin': ${repository.url}/info/lfs/objects/batch answers with HTTP status 404`,
    );
  });

  test.for(["hello", "renamed"])("sends the credentials of %s.git to their own origin", async (name) => {
    const { server } = await project(({ store }) => ({ "a.bin": store("a") }), { login: "me:p@ss" });
    expect((await checkedOut(server.host, `http://me:p%40ss@${server.host}/${name}.git`))["a.bin"]).toBe("-a");
  });

  test.for(["storage", ".lfsconfig"])(
    "reaches another host, named by %s, only if allowed and without credentials",
    async (way) => {
      const other = await lfsServer();
      const config = way === "storage" ? {} : { ".lfsconfig": `[lfs]\nurl = ${other.url}/store\n` };
      const { server } = await project(() => ({ ...config, "a.bin": other.store("a") }), {
        login: "me:secret",
        storage: other,
      });
      const url = `http://me:secret@${server.host}/hello.git`;

      await expect(checkedOut(server.host, url)).rejects.toMatchObject({
        name: "LocationRefused",
        message: expect.stringMatching(/'a.bin': .* is not on the allow-list/),
      });
      expect(other.requests).toEqual([]);
      expect((await checkedOut([server.host, other.host], url))["a.bin"]).toBe("-a");
      expect(other.batches()).toEqual(way === "storage" ? [] : ["/store/objects/batch"]);
      expect(other.requests.filter(({ headers }) => headers.authorization)).toEqual([]);
    },
  );

  test.for([
    ["git+https://me:pw@example.org/a/b", {}, "https://me:pw@example.org/a/b.git/info/lfs"],
    ["git://example.org:99/a.git", {}, "https://example.org:99/a.git/info/lfs"],
    ["ssh://git@example.org:2222/a.git", {}, "https://example.org/a.git/info/lfs"],
    ["https://me:pw@example.org/a.git", { "lfs.url": "https://example.org/lfs/" }, "https://me:pw@example.org/lfs"],
    ["https://me:pw@example.org/a.git", { "lfs.url": "http://example.org/lfs" }, "http://example.org/lfs"],
    ["https://example.org/a.git", { "remote.origin.lfsurl": "git@example.com:b" }, "https://example.com/b"],
  ])("the server of %s with %o is %s", ([location, config, expected]) => {
    expect(lfsEndpoint(parseLocation(location), new Map(Object.entries(config))).href).toBe(expected);
  });

  test("a local project with a pointer in place of its file is refused", async () => {
    const { repository } = await project(({ repository }) => ({
      ...submodule(repository("inner.git").commit({ ...LFS_ATTRIBUTES, "a.bin": pointerTo("a") })),
      "example.txt": pointerTo("no attribute"),
    }));
    const root = await cloned(repository.url);
    const copy = async (from, isGit) => copyFiles(from, await listFiles(from, isGit), scratchDirectory());
    await expect(copy(root, true)).rejects.toThrow(/inner\/a.bin is a Git LFS pointer.*git lfs pull/);
    writeFiles(root, { "inner/a.bin": "a" });
    await expect(copy(root, true)).resolves.toMatch(/^\w{64}$/);
    await expect(copy(scratchDirectory({ "a.bin": pointerTo("a") }), false)).rejects.toThrow(
      "a.bin is a Git LFS pointer",
    );
  });
});
