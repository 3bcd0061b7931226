import path from "node:path";
import { gzipSync } from "node:zlib";
import { execa } from "execa";
import { expect, test } from "vitest";
import { verifyArchive } from "../../../src/repository/verify/verify-archive.js";
import { tarOf, zipOf } from "../../platform/archive/fixtures.js";
import { needs } from "../../support/needs.js";
import { scratchDirectory } from "../../support/scratch.js";
import { startSite } from "../../support/site.js";
import { PUBLISH, packageOf, sha256, submit } from "../support.js";

const TOP = "tide-1.2.0/";
const ARCHIVE = "tide-1.2.0.tar.gz";
const HEAD = ": 1\nname: tide\nversion: 1.2.0\nsummary: Tides\nlicense: MIT\n";
const FILES = { manifest: HEAD, "build/bootstrap.build": "project = tide\n" };
const APPLE_DOUBLE = Buffer.from("0005160700020000", "hex");
const README = { manifest: `${HEAD}description-file: README\n` };

const entries = (prefix, changes = {}) =>
  Object.entries({ ...FILES, ...changes }).map(([name, content]) => ({ name: prefix + name, content }));
const packed = async (...parts) => gzipSync(await tarOf(parts.flat()));
const verify = async (bytes, name = ARCHIVE) =>
  verifyArchive(path.join(scratchDirectory({ [name]: await bytes }), name));

test.for([
  ["a ./ prefix", () => packed(entries(`./${TOP}`)), `tar -czf ${ARCHIVE} tide-1.2.0`],
  ["no top directory", () => packed(entries("")), "--prefix=NAME-VERSION/"],
  ["another top directory", () => packed(entries("tide-main/")), "holds the one directory NAME-VERSION/"],
  ["a directory too many", () => packed(entries(`${TOP}tide/`)), "belongs directly in the top directory"],
  ["a project", () => packed({ name: `${TOP}packages.manifest` }, entries(`${TOP}tide/`)), "an archive of its own"],
  ["another version", () => packed(entries(TOP, { manifest: HEAD.replace("2.0", "3.0") })), "after the manifest"],
  ["a link", () => packed(entries(TOP, README), { name: `${TOP}README`, link: "manifest" }), "pack the file itself"],
  ["a zip file", () => zipOf(entries(TOP)), "it is a zip file; pack it with tar -czf"],
  ["a zip file by name", () => zipOf(entries(TOP)), "it is a zip file", "tide-1.2.0.zip"],
  ["a plain tar file", () => tarOf(entries(TOP)), "compress it with gzip"],
  ["a plain tar file by name", () => tarOf(entries(TOP)), "compress it with gzip", "tide-1.2.0.tar"],
  ["a .tgz file", () => packed(entries(TOP)), "gzip; name it NAME-VERSION.tar.gz", "tide-1.2.0.tgz"],
  ["gzip twice", async () => gzipSync(await packed(entries(TOP))), "'b dist'"],
  [
    "a ._ file among the buildfiles",
    () => packed(entries(TOP, { "build/root.build": "", "build/config/._a.build": APPLE_DOUBLE })),
    "COPYFILE_DISABLE=1",
  ],
  [
    "a manifest in Latin-1",
    () => packed(entries(TOP, { manifest: Buffer.from(`${HEAD}topics: marées\n`, "latin1") })),
    "manifest:6:12: invalid UTF-8 sequence starting with byte 0xE9: save the file as UTF-8",
  ],
  [
    "a manifest in UTF-16",
    () => packed(entries(TOP, { manifest: Buffer.from(`\ufeff${HEAD}`, "utf16le") })),
    "manifest:1:1: UTF-16 text: save it as UTF-8\n",
  ],
  [
    "a README with a byte order mark",
    () => packed(entries(TOP, { ...README, README: "\ufeffHi" })),
    "UTF-8 without one",
  ],
])("the way out is named for $0", async ([, make, expected, name]) => {
  const { message, advice } = await verify(make(), name).catch((error) => error);
  expect(`${message}\n${advice}`).toContain(expected);
});

test("CRLF line ends and the pax headers of macOS change nothing", async () => {
  const pax = { "SCHILY.xattr.com.apple.provenance": "\u0001\u0000\n=", "LIBARCHIVE.creationtime": "1" };
  const saved = entries(TOP, { manifest: HEAD.replaceAll("\n", "\r\n") }).map((entry) => ({ ...entry, pax }));
  expect(await verify(packed(saved))).toEqual(await verify(packed(entries(TOP))));
});

test("git archive with a prefix makes a valid archive", async (context) => {
  needs(context, "git");
  const git = execa({ cwd: scratchDirectory(FILES), encoding: "buffer", stripFinalNewline: false });
  await git`git init -q`;
  await git`git add .`;
  await git`git -c user.name=Test -c user.email=test@example.org commit -qm Start`;
  const { stdout } = await git`git archive --format=tar.gz --prefix=${TOP} HEAD`;
  expect((await verify(Buffer.from(stdout))).manifest.name).toBe("tide");
});

test("a ._ file of macOS tar is refused at the top and warned of inside, with the way out", async () => {
  const site = await startSite(PUBLISH);
  const bytes = await packed({ name: "._tide-1.2.0", content: APPLE_DOUBLE }, entries(TOP));
  expect((await submit(site, { file: ARCHIVE, bytes, sha256sum: sha256(bytes) })).message).toMatch(
    /^package archive is not valid\n.*entry '\._tide-1.2.0' is outside .*\n {2}info: .*COPYFILE_DISABLE=1/,
  );
  expect((await submit(site, packageOf("tide/1.2.0", "", { "src/._tide.cxx": APPLE_DOUBLE }))).message).toMatch(
    /^package is published: tide\/1.2.0\n {2}warning: the archive holds 'src\/\._tide.cxx': .*COPYFILE_DISABLE=1/,
  );
});
