import fs from "node:fs";
import path from "node:path";
import { gunzipSync } from "node:zlib";
import { execa } from "execa";
import { beforeEach, expect, test } from "vitest";
import { backUp, restoredSite } from "../../backup/support.js";
import { createToken, json, PUBLISHING, publish as publishSource, sha256 } from "../../pages/packages.js";
import { APT_PROGRAMS, aptClient, aptRoot } from "../../support/apt.js";
import { brep } from "../../support/brep.js";
import { startBuildSite } from "../../support/builds.js";
import { needs } from "../../support/needs.js";
import { scratchDirectory, writeFiles } from "../../support/scratch.js";
import { createSite, startSite } from "../../support/site.js";
import { openSession } from "../../support/upload-session.js";
import { run } from "../support.js";
import { controlOf, debOf, filesOf, uploadDebs } from "./debs.js";
import { archiveOf, publish } from "./uploads.js";

const ROOT = { "bindist-root": "root" };
const SUITE = "debian12/default/";
const REPOSITORY = `-/apt/${SUITE}`;
const TENANT = "0b7e5f0e-8a4c-4d5e-9f10-123456789abc";

beforeEach((context) => needs(context, ...APT_PROGRAMS));

const text = async (site, target, init = {}) => (await site.fetch(target, init)).text();
const indexHashOf = (release) => / Packages\n (\w+) \d+ Packages\.gz\n/.exec(release)[1];

async function updatedClient(base, suite = SUITE) {
  const apt = await aptClient(base, suite);
  await apt.get("update");
  return apt;
}
const offeredBy = async (base, suite = SUITE) => (await updatedClient(base, suite)).offered();

/** Builds a package with the real `dpkg-deb`. */
async function builtDeb(name, compression, fields = {}) {
  const tree = scratchDirectory({
    "DEBIAN/control": controlOf(name, "1.2.0-0~debian12", fields),
    [`usr/${name}`]: name,
  });
  const file = path.join(scratchDirectory(), "built.deb");
  fs.chmodSync(path.join(tree, "DEBIAN"), 0o755);
  await execa("dpkg-deb", [`-Z${compression}`, "--root-owner-group", "--build", tree, file]);
  return { [`${name}_1.2.0-0~debian12_all.deb`]: { content: fs.readFileSync(file) } };
}

/** Runs a page's commands as they are, except that `/etc/apt` is in a scratch root and `sudo` does nothing. */
async function paste(commands, env = {}) {
  const apt = aptRoot();
  const script = `sudo() { "$@"; }\n${commands.replaceAll("/etc/apt/", apt.path("etc/apt/"))}`;
  const options = { env: { ...apt.env, ...env }, extendEnv: false, input: "y\n", all: true };
  const { all } = await execa("bash", ["--norc", "-e", "-o", "pipefail", "-c", script], options);
  expect(all).not.toMatch(/^(W: (?!.*does not have a stable)|E:|N:)/m);
  return apt;
}

test("on a new site, the commands on a version's page install what was uploaded", async (context) => {
  needs(context, "curl", "xz", "zstd");
  const site = createSite();
  fs.rmSync(site.config);
  expect((await brep(["init", site.directory])).exitCode).toBe(0);
  await site.start();
  await publishSource(site, "libgear", "1.2.0");
  const { stdout: architecture } = await execa("dpkg", ["--print-architecture"]);
  const files = {
    ...(await builtDeb("libgear", "xz", { Architecture: architecture })),
    ...(await builtDeb("libgear-dev", "zstd", { Depends: "libgear (= 1.2.0-0~debian12)" })),
    ...(await builtDeb("libgear-doc", "gzip")),
    ...(await builtDeb("libgear-dbgsym", "none")),
    "libgear_1.2.0-0~debian12_amd64.changes": "changes",
  };
  const build = { name: "libgear", version: "1.2.0", project: "libgear", "package-config": "bindist-debian" };
  const { session } = await openSession(site, build);
  const archive = await archiveOf({ instance: "debian", files });
  const form = { session, instance: "debian", archive: new File([archive], "a.tar"), sha256sum: sha256(archive) };
  expect(await site.post("?upload=bindist", form)).toMatchObject({ status: 200 });
  // A newer version is there too, and the page's commands must not install that.
  await uploadDebs(site, filesOf("libgear", "2.0"), { version: "2.0.0", "package-config": "bindist-debian" });

  const [{ apt: details }] = (await json(site, "-/api/packages/libgear/1.2.0")).binaries;
  expect(details.repository).toMatchObject({
    url: `${site.url}-/apt/`,
    suite: "debian12/bindist/",
    key: `${site.url}-/apt/key.asc`,
  });
  expect(details.packages.map(({ name }) => name)).toEqual(["libgear", "libgear-dev", "libgear-doc", "libgear-dbgsym"]);
  expect((await text(site, "libgear/1.2.0")).replaceAll("&#39;", "'")).toContain(details.repository.commands);
  expect(fs.existsSync(site.path("var/state/apt-keys"))).toBe(false);

  const apt = await paste(details.repository.commands);
  expect(fs.readdirSync(apt.path("usr")).sort()).toEqual(["libgear", "libgear-dev", "libgear-doc"]);
  expect(site.log).toMatch(/debian12\/bindist\/by-hash\/SHA256\/\w+ 200/);
  expect(site.log).not.toMatch(/ (404|500) /);
  expect(await apt.get("update")).not.toContain("Packages");
});

test("a site that needs a token keeps all of it private, and the page's commands authenticate", async (context) => {
  needs(context, "curl");
  const site = await startBuildSite({ ...ROOT, root: "/pkg/", "require-token": "read" });
  await site.queue(TENANT, ["libgear/1.2.0"], { isPrivate: true });
  await uploadDebs(site, filesOf("libgear"), { tenant: TENANT, project: "libgear" });
  const TOKEN = await createToken(site, "read");
  const signedIn = { headers: { authorization: `Bearer ${TOKEN}` } };

  const page = await text(site, `@${TENANT}/libgear/1.2.0`, signedIn);
  const commands = /<code>(echo machine[^<]*)</.exec(page)[1].replaceAll("&#39;", "'").replaceAll("&#34;", '"');
  const apt = await paste(commands, { TOKEN });
  expect(apt.read("libgear.txt")).toBe("content");

  const base = `@${TENANT}/-/apt/`;
  const hash = indexHashOf(await text(site, `${base}${SUITE}InRelease`, signedIn));
  const [, file] = /^Filename: (.*)$/m.exec(await apt.cache("show", "libgear"));
  for (const name of ["key.asc", `${SUITE}InRelease`, `${SUITE}Packages.gz`, `${SUITE}by-hash/SHA256/${hash}`, file]) {
    expect((await site.fetch(base + name)).status, name).toBe(401);
    const reply = await site.fetch(base + name, signedIn);
    expect([reply.status, reply.headers.get("cache-control")], name).toEqual([200, "private, no-cache"]);
    if (name !== "key.asc") expect((await site.fetch(`-/apt/${name}`, signedIn)).status, name).toBe(404);
  }
  await run(site, "token", "revoke", "ada");
  await expect(apt.get("update")).rejects.toThrow("401");
});

test("requests, OS releases and configurations stay apart, and the CPUs of one configuration do not", async () => {
  const site = await startSite(ROOT);
  const on = (cpu) => ({ target: `${cpu}-linux-gnu` });
  const doc = await filesOf("gear-doc");
  await uploadDebs(site, { ...(await filesOf("gear", "1", "", { Architecture: "amd64" })), ...doc }, on("x86_64"));
  await uploadDebs(site, { ...(await filesOf("gear", "1", "", { Architecture: "arm64" })), ...doc }, on("aarch64"));
  await uploadDebs(site, filesOf("script"), { name: "script" });
  await uploadDebs(site, filesOf("static"), { "package-config": "bindist-debian-static" });
  await uploadDebs(site, filesOf("newer"), {}, { "os-release-version-id": "13" });
  await uploadDebs(site, filesOf("requested"), { tenant: TENANT });
  await uploadDebs(site, filesOf("other"), { tenant: "debian" });
  await uploadDebs(site, filesOf("spaced"), { tenant: "a b" });
  await publish(site, { instance: "fedora", files: await filesOf("misplaced") });

  const apt = await aptClient(site.url, SUITE);
  writeFiles(apt.path("etc/apt/apt.conf.d"), { both: 'APT::Architectures { "amd64"; "arm64"; };\n' });
  await apt.get("update");
  const index = gunzipSync(await (await site.fetch(`${REPOSITORY}Packages.gz`)).arrayBuffer()).toString();
  expect(index.match(/(?<=^Package: ).*/gm).sort()).toEqual(["gear", "gear", "gear-doc", "script"]);
  expect(await apt.offered()).toEqual(["gear 1 amd64", "gear 1 arm64", "gear-doc 1.0 all", "script 1.0 all"]);
  expect(await offeredBy(site.url, "debian12/static/")).toEqual(["static 1.0 all"]);
  expect(await offeredBy(site.url, "debian13/default/")).toEqual(["newer 1.0 all"]);
  expect(await offeredBy(`${site.url}@${TENANT}/`)).toEqual(["requested 1.0 all"]);
  expect(await offeredBy(`${site.url}@debian/`)).toEqual(["other 1.0 all"]);

  // A client that trusts the published packages' key does not accept a request's index.
  const sources = apt.read("etc/apt/sources.list").replace("/-/apt/", `/@${TENANT}/-/apt/`);
  fs.writeFileSync(apt.path("etc/apt/sources.list"), sources);
  await expect(apt.get("update")).rejects.toThrow("is not signed");

  const missing = [
    "-/apt/",
    "-/apt/debian12/other/InRelease",
    `@other/${REPOSITORY}InRelease`,
    `@.hidden/${REPOSITORY}InRelease`,
    `@a%20b/${REPOSITORY}InRelease`,
    "-/apt/..%2Fdebian%2Fdebian12/default/InRelease",
    `${REPOSITORY}by-hash/SHA256/..%2F..%2Fapt-keys%2Fpublished.asc`,
    `${REPOSITORY}by-hash/SHA256/${"a".repeat(250)}`,
    `${REPOSITORY}pool/gears/libgear/1.2.0/${sha256((await filesOf("static"))["static_1.0_all.deb"].content)}.deb`,
  ];
  for (const target of missing) expect((await site.fetch(target)).status, target).toBe(404);
});

test("a client sees a rebuild, and still gets the index that its release file named", async () => {
  const site = await startSite(ROOT);
  const [first, second] = [site.server, await site.start()];
  await uploadDebs(site, filesOf("gear", "1.0", "old"));
  const apt = await updatedClient(first.url);
  const hash = indexHashOf(await text(site, `${first.url}${REPOSITORY}InRelease`));

  await uploadDebs(site, filesOf("gear", "1.0", "new"));
  await expect(apt.get("install", "gear")).rejects.toThrow("404");
  await apt.get("update");
  await apt.get("install", "gear");
  expect(apt.read("gear.txt")).toBe("new");
  const old = await site.fetch(`${second.url}${REPOSITORY}by-hash/SHA256/${hash}`);
  expect(sha256(Buffer.from(await old.arrayBuffer()))).toBe(hash);

  // The next server to start removes the indexes that no release file has named for an hour.
  const indexes = () => site.list("state/apt-indexes").filter((name) => name.endsWith(".gz"));
  expect(indexes()).toHaveLength(2);
  for (const name of indexes()) fs.utimesSync(site.path("state/apt-indexes", name), 0, 0);
  expect(await offeredBy(second.url)).toEqual(["gear 1.0 all"]);
  expect(indexes()).toHaveLength(1);
});

test("apt update succeeds while uploads and brep clean change the repository", async () => {
  const site = await startSite(ROOT);
  await uploadDebs(site, filesOf("gear"));
  const apt = await updatedClient(site.url);
  let isRunning = true;
  const repeat = async (step) => {
    for (let round = 0; isRunning; round++) await step(round);
  };
  const changes = Promise.all([
    repeat(async (round) => {
      const upload = { instance: "debian", files: await filesOf("gear", `1.${round}`) };
      await publish(site, upload, round % 2 ? ["--keep-previous"] : []);
    }),
    repeat(() => run(site, "clean", "bindist", "--older-than", "0s")),
  ]);
  const seen = new Set();
  try {
    while (seen.size < 8) {
      await apt.get("update");
      const offered = await apt.offered();
      expect(offered).toHaveLength(1);
      seen.add(offered[0]);
    }
  } finally {
    isRunning = false;
    await changes;
  }
  expect(site.log).not.toMatch(/ (404|500) /);
});

test("a removed version leaves the repository at once, and the empty repository stays", async () => {
  const site = await startSite({ ...PUBLISHING, ...ROOT });
  await publishSource(site, "libgear", "1.2.0");
  await uploadDebs(site, filesOf("libgear"));
  const apt = await updatedClient(site.url);
  expect(await apt.offered()).toEqual(["libgear 1.0 all"]);

  await run(site, "repo", "remove", "libgear/1.2.0");
  await apt.get("update");
  expect(await apt.offered()).toEqual([]);
  await run(site, "clean", "--older-than", "0s");
  expect(site.list("root")).toEqual([]);
  expect(await offeredBy(site.url)).toEqual([]);
});

test("bad packages are left out with their cause, and the others install", async () => {
  const site = await startSite({ ...PUBLISHING, ...ROOT });
  await publishSource(site, "libgear", "1.2.0");
  const files = {
    ...(await filesOf("gear", "1.0", "good", { Filename: "other.deb", Size: "1", SHA256: "00", Essential: "yes" })),
    "twins.deb": { content: await debOf(`${controlOf("one")}\n${controlOf("two")}`) },
    "<b>.deb": { content: await debOf(controlOf("needy", "1.0", { Depends: "<i> (" })) },
  };
  await uploadDebs(site, files, { project: "libgear" });
  await uploadDebs(site, filesOf("odd"), { project: "libgear", "package-config": "$(reboot)" });

  const apt = await updatedClient(site.url);
  expect(await apt.offered()).toEqual(["gear 1.0 all"]);
  expect(await apt.get("dist-upgrade")).toContain("0 newly installed");
  await apt.get("install", "gear");
  expect(apt.read("gear.txt")).toBe("good");

  const [odd, usual] = (await json(site, "-/api/packages/libgear/1.2.0")).binaries;
  const cause = "the name '$(reboot)' cannot be part of an apt repository's address";
  expect(odd.apt).toEqual({ packages: [], leftOut: [{ file: "odd_1.0_all.deb", cause }] });
  expect(usual.apt.leftOut).toEqual([
    { file: "twins.deb", cause: "its control file has more than one paragraph" },
    { file: "<b>.deb", cause: "its control file has an invalid Depends field: '<i> ('" },
  ]);
  expect(await text(site, "libgear/1.2.0")).toContain("apt does not offer &lt;b&gt;.deb: its control file has an");
});

test("packages that an earlier release stored appear, even those that had to wait for xz", async (context) => {
  needs(context, "xz");
  const site = createSite(ROOT);
  const many = await Promise.all(Array.from({ length: 62 }, (_, number) => filesOf(`part${number}`)));
  const all = Object.assign(await builtDeb("libgear", "xz"), { "bad.deb": { content: "text" } }, ...many);
  const files = Object.entries({ ...all, ...(await filesOf("excess")) }).map(([name, { content }]) => [name, content]);
  const directory = site.path("root/debian/debian12/gears/libgear/1.2.0");
  const checksums = files.map(([name, content]) => `${sha256(content)} *${name}\n`).join("");
  writeFiles(`${directory}/default-2026-03-04T05:06:07Z`, {
    ...Object.fromEntries(files),
    "packages.sha256": checksums,
  });
  fs.symlinkSync("default-2026-03-04T05:06:07Z", `${directory}/default`);

  // This server finds no program at all, so it needs no gpg either.
  await site.start({ env: { PATH: site.path("bin") } });
  expect(await offeredBy(site.url)).toHaveLength(62);
  expect(site.log).toMatch(/'bad.deb' of \S+ is left out of the apt repository: it is not a Debian package/);
  expect(site.log).toMatch(/'excess_1.0_all.deb' .* beyond the 64 that one upload may have/);
  expect(site.log).toMatch(/'libgear_\S+' .* compressed with xz, which is not installed/);

  writeFiles(site.path("bin"), { xz: "#!/bin/sh\nkill -9 $$\n" });
  expect(await offeredBy(site.url)).toHaveLength(62);
  fs.rmSync(site.path("bin/xz"));

  await site.start();
  const apt = await updatedClient(site.url);
  await apt.get("install", "libgear");
  expect(apt.read("usr/libgear")).toBe("libgear");
  await apt.get("update");
  expect(site.server.log.match(/'bad.deb'/g)).toHaveLength(1);
});

test("all servers of a site make one key, which a backup keeps", async () => {
  const site = await startSite(ROOT);
  await site.start();
  const keysOf = (base) => Promise.all(site.servers.map(({ url }) => text(site, `${url}${base}-/apt/key.asc`)));
  const [[key, same], [requestKey]] = await Promise.all([keysOf(""), keysOf("@team/")]);
  expect(key).toMatch(/^-----BEGIN PGP PUBLIC KEY BLOCK-----/);
  expect(same).toBe(key);
  expect(fs.readdirSync(site.path("state/apt-keys")).sort()).toEqual(["ci.asc", "published.asc"]);
  await uploadDebs(site, filesOf("gear"));
  const apt = await updatedClient(site.url);

  const restored = await restoredSite(await backUp(site));
  const { port } = site.server;
  await site.server.stop();
  await restored.start({ port });
  await apt.get("update");
  await apt.get("install", "gear");
  expect(apt.read("gear.txt")).toBe("content");
  expect(await text(restored, "@team/-/apt/key.asc")).toBe(requestKey);
  expect(fs.statSync(restored.path("state/apt-keys/published.asc")).mode & 0o777).toBe(0o600);

  // A damaged key is reported, and never replaced.
  fs.writeFileSync(restored.path("state/apt-keys/published.asc"), "damaged");
  expect((await restored.fetch(`${REPOSITORY}InRelease`)).status).toBe(500);
  await expect.poll(() => restored.log).toMatch(/unable to use the apt signing key \S+published.asc/);
  expect(restored.read("state/apt-keys/published.asc")).toBe("damaged");
});

test("Fedora packages are stored and listed, and have no apt repository", async () => {
  const site = await startSite({ ...PUBLISHING, ...ROOT });
  await publishSource(site, "libgear", "1.2.0");
  const name = "libgear-devel-1.2.0-1.fc40.x86_64.rpm";
  const head = { distribution: "fedora", "os-release-name-id": "fedora", "os-release-version-id": "40" };
  const request = { project: "libgear", "package-config": "bindist-fedora" };
  await publish(site, { instance: "fedora", files: { [name]: "rpm" }, head, request });

  const [binaries] = (await json(site, "-/api/packages/libgear/1.2.0")).binaries;
  expect(binaries).toMatchObject({
    distribution: "fedora",
    osRelease: "fedora40",
    config: "x86_64",
    files: [{ name }],
  });
  expect(binaries).not.toHaveProperty("apt");
  expect(await text(site, binaries.files[0].link)).toBe("rpm");
});
