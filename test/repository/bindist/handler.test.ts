import fs from "node:fs";
import path from "node:path";
import { gzipSync } from "node:zlib";
import { execa } from "execa";
import { expect, test } from "vitest";
import { writeFiles } from "../../support/scratch.js";
import { createSite } from "../../support/site.js";
import {
  archiveOf,
  FILE,
  publish,
  resultManifest,
  runExecutable,
  TIMESTAMP,
  treeOf,
  uploadDirectory,
  VERSION_DIRECTORY,
} from "./uploads.js";

const ROOT = { "bindist-root": "root" };
const RESULT = "archive/bindist-result.manifest";
const SNAPSHOT = `x86_64-default-${TIMESTAMP}`;
const PUBLISHED = { status: 200, message: "binary distribution packages are published", remove: true };

test("the executable publishes the listed files with checksums, and removes the request", async () => {
  const site = createSite({}, { "root/upload.lock": "" });
  const files = { [FILE]: "binary", "notes with spaces.txt": "text" };
  const archive = gzipSync(await archiveOf({ files, entries: { "archive/unlisted": "x", "request.manifest": "x" } }));
  const directory = await uploadDirectory(site, { archive });

  const { stdout } = await runExecutable(site.path("root"), directory);

  expect(stdout).toBe(`: 1\nstatus: 200\nmessage: ${PUBLISHED.message}\nreference: ${path.basename(directory)}\n`);
  expect(treeOf(site.path("root"))).toEqual([
    `${VERSION_DIRECTORY}/x86_64-default -> ${SNAPSHOT}`,
    `${VERSION_DIRECTORY}/${SNAPSHOT}/${FILE}`,
    `${VERSION_DIRECTORY}/${SNAPSHOT}/notes with spaces.txt`,
    `${VERSION_DIRECTORY}/${SNAPSHOT}/packages.sha256`,
    "upload.lock",
  ]);
  const cwd = site.path("root", VERSION_DIRECTORY, "x86_64-default");
  const sums = await execa("sha256sum", ["-b", ...Object.keys(files)], { cwd, stripFinalNewline: false });
  expect(fs.readFileSync(path.join(cwd, "packages.sha256"), "utf8")).toBe(sums.stdout);
  expect(treeOf(site.path("requests"))).toEqual([]);
});

test.for([
  [["missing"], "'$SITE/missing' does not exist or is not a directory"],
  [["brep.conf"], "is not a directory"],
  [[], "name the root directory, or set bindist-root"],
  [[".", "."], "unexpected argument"],
])("the executable fails on the arguments %j", async ([args, message]) => {
  const site = createSite();
  const run = await runExecutable(...args.map((arg) => site.path(arg)), await uploadDirectory(site));
  expect(run).toMatchObject({ exitCode: 1, stdout: "" });
  expect(run.stderr).toContain(message.replace("$SITE", site.directory));
});

test.for([
  ["archive", "x86_64", "bindist-archive-debian12-release", "a-x86_64.zip", "x86_64-release"],
  ["archive", "x86_64", "bindist-archive-debian", "a-x86_64.zip", "x86_64"],
  ["archive", "x86_64", "bindist", "a.zip", "noarch"],
  ["archive", "x86_64", "bindist-static", "a.zip", "static"],
  ["archive", "x86_64", "static-x86_64", "a-x86_64.zip", "static-x86_64"],
  ["debian", "x86_64", "bindist-debian", "a_amd64.deb", "x86_64"],
  ["debian", "x86_64", "bindist-debian", "a_all.deb", "noarch"],
  ["debian", "aarch64", "bindist", "a_arm64.deb", "aarch64"],
  ["debian", "i686", "bindist", "a_i386.deb", "i686"],
  ["fedora", "i386", "bindist-fedora", "a.i686.rpm", "i386"],
])("%s on %s: configuration %s with %s is linked as %s", async ([instance, cpu, config, file, link]) => {
  const site = createSite(ROOT);
  const request = { "package-config": config, target: `${cpu}-linux-gnu`, tenant: "team" };
  expect(await publish(site, { instance, files: { [file]: "x" }, request })).toEqual(PUBLISHED);
  expect(site.read("root/team", instance, "debian12/gears/libgear/1.2.0", link, file)).toBe("x");
});

test("a new upload replaces the previous one, unless that is to be kept", async () => {
  const site = createSite(ROOT);
  const upload = (content, args = []) => publish(site, { files: { [FILE]: content } }, args);
  await upload("first");
  await upload("second");
  expect(site.list("root", VERSION_DIRECTORY)).toEqual(["x86_64-default", `${SNAPSHOT}-0`]);
  await upload("third", ["--keep-previous"]);
  await upload("fourth", ["--keep-previous"]);
  expect(site.list("root", VERSION_DIRECTORY)).toEqual(["x86_64-default", SNAPSHOT, `${SNAPSHOT}-0`, `${SNAPSHOT}-1`]);
  expect(site.read("root", VERSION_DIRECTORY, "x86_64-default", FILE)).toBe("fourth");
});

test("what a hand-made link led to is not removed", async () => {
  const site = createSite(ROOT, { [`elsewhere/${SNAPSHOT}/file`]: "kept" });
  fs.mkdirSync(site.path("root", VERSION_DIRECTORY), { recursive: true });
  fs.symlinkSync(site.path("elsewhere", SNAPSHOT), site.path("root", VERSION_DIRECTORY, "x86_64-default"));
  expect(await publish(site)).toEqual(PUBLISHED);
  expect(site.read("elsewhere", SNAPSHOT, "file")).toBe("kept");
});

test("a listed link becomes a plain file, and the archive chooses no mode", async () => {
  const site = createSite(ROOT, { plain: "" });
  const entries = {
    real: { content: "x", mode: 0o4777 },
    [`archive/${FILE}`]: { type: "symlink", linkname: "../real" },
  };
  expect(await publish(site, { entries })).toEqual(PUBLISHED);
  fs.writeFileSync(site.path("fresh"), "");
  const published = fs.lstatSync(site.path("root", VERSION_DIRECTORY, SNAPSHOT, FILE));
  expect(published).toMatchObject({ size: 1, mode: fs.statSync(site.path("fresh")).mode });
});

test("a simulation succeeds and publishes nothing", async () => {
  const site = createSite(ROOT);
  expect(await publish(site, { request: { simulate: "success" } })).toEqual(PUBLISHED);
  expect(treeOf(site.path("root"))).toEqual([]);
});

const listing = (...files) => ({ entries: { [RESULT]: resultManifest(files) } });
const expected = (name) => `${name} bindist result manifest value expected`;

test.for([
  [{ request: { simulate: "fire" } }, "unrecognized simulation outcome 'fire'"],
  [{ request: { simulate: "success" }, ...listing("gone") }, "archive/gone not found"],
  [{ request: { "package-config": ".x" } }, "package-config manifest value may not start with dot"],
  [{ entries: { [RESULT]: undefined } }, `${RESULT} not found`],
  [{ entries: { [RESULT]: "nonsense" } }, /^archive\/bindist-result.manifest:1:\d+: /],
  [{ head: { "os-release-name-id": undefined } }, expected("os-release-name-id")],
  [{ head: { "os-release-version-id": "" } }, expected("os-release-version-id")],
  [listing(), "no package file manifests in bindist result manifest list"],
  [listing({ "package-file-type": "deb" }), expected("package-file-path")],
  [listing({ "package-file-path": FILE }), expected("package-file-type")],
  [listing("../../../brep.conf"), /^invalid package-file-path '.*': it starts with a dot/],
  [listing("/absolute"), /^invalid package-file-path '.*': it holds a slash/],
  [listing("two\nlines"), /^invalid package-file-path 'two\\nlines': it holds/],
  [listing("packages.sha256"), /it is reserved/],
  [{ entries: { [`archive/${FILE}`]: { type: "directory" } } }, `archive/${FILE} not found`],
  [{ entries: { [`archive/${FILE}`]: { type: "symlink", linkname: FILE } } }, `archive/${FILE} not found`],
  [{ entries: { [`archive/${FILE}`]: { type: "symlink", linkname: "../../../../brep.conf" } } }, /outside the archive/],
  [{ entries: { "../../escaped": "x" } }, /leads outside the archive/],
  [{ archive: "text" }, "upload archive is not valid: not a tar archive"],
  [{ request: { instance: ".." } }, "invalid instance '..': it starts with a dot"],
  [{ request: { instance: "a/b" } }, /^invalid instance/],
  [{ request: { instance: `a-${TIMESTAMP}` } }, /it ends with a timestamp/],
  [{ request: { tenant: ".." } }, /^invalid tenant/],
  [{ request: { project: "a/../.." } }, /^invalid project/],
  [{ head: { "os-release-name-id": ".", "os-release-version-id": "." } }, /^invalid OS release '..'/],
  [{ request: { "package-config": "bindist-.." }, files: { a: "" } }, /^invalid package configuration '..'/],
  [{ request: { "package-config": "c".repeat(240) } }, /it is longer than 225 bytes/],
])("refusal %# leaves nothing behind: %j", async ([upload, message]) => {
  const site = createSite(ROOT);
  const result = await publish(site, upload);
  expect(result).toEqual({
    status: 400,
    message: message instanceof RegExp ? expect.stringMatching(message) : message,
  });
  expect(treeOf(site.directory).filter((name) => !/^(requests\/|root\/$)/.test(name))).toEqual(["brep.conf"]);
});

test("the size limit covers the archive, and what its links multiply", async () => {
  const site = createSite({ ...ROOT, "bindist-max-unpacked-size": 1000 });
  expect(await publish(site, { files: { a: "x".repeat(1001) } })).toMatchObject({ status: 413 });
  const files = { a: "x".repeat(600), b: { type: "link", linkname: "archive/a" } };
  expect(await publish(site, { files })).toEqual({ status: 413, message: "package files hold more than 1000 bytes" });
});

test("a tenant's upload cannot write through a link of the main repository", async () => {
  const site = createSite(ROOT);
  await publish(site);
  const before = treeOf(site.path("root"));
  const result = await publish(site, {
    instance: "debian12",
    head: { "os-release-name-id": "gear", "os-release-version-id": "s" },
    request: { tenant: "archive", project: "libgear", name: "1.2.0", version: "x86_64-default" },
  });
  expect(result).toEqual({ status: 409, message: `upload conflicts with '${VERSION_DIRECTORY}/x86_64-default'` });
  expect(treeOf(site.path("root"))).toEqual(before);
});

test("an upload clears what a killed one left a day ago, and nothing newer", async () => {
  const site = createSite(ROOT);
  writeFiles(site.path("root"), { ".staging-old/file": "", ".staging-new/file": "" });
  fs.utimesSync(site.path("root/.staging-old"), 0, 0);
  await publish(site);
  expect(fs.readdirSync(site.path("root")).sort()).toEqual([".staging-new", "archive"]);
});

test("uploads in several processes leave one whole snapshot, and the link never dangles", async () => {
  const site = createSite(ROOT);
  await publish(site);
  const link = site.path("root", VERSION_DIRECTORY, "x86_64-default");
  const uploads = ["a", "b", "c", "d", "e"].map((content, second) =>
    uploadDirectory(site, { files: { [FILE]: content }, request: { timestamp: `2026-03-04T05:07:0${second}Z` } }),
  );
  const dangling = [];
  const watch = setInterval(() => {
    const target = fs.readlinkSync(link);
    const isWhole = fs.existsSync(path.join(link, "..", target, "packages.sha256"));
    if (!isWhole && fs.readlinkSync(link) === target) dangling.push(target);
  });
  const runs = await Promise.all(uploads.map(async (upload) => runExecutable("--config", site.config, await upload)));
  clearInterval(watch);

  for (const { stdout } of runs) expect(stdout).toContain("status: 200");
  expect(dangling).toEqual([]);
  expect(treeOf(site.path("root"))).toHaveLength(3);
  await execa("sha256sum", ["--check", "packages.sha256"], { cwd: link });
});
