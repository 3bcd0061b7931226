import { randomBytes } from "node:crypto";
import fs from "node:fs";
import path from "node:path";
import { gunzipSync, gzipSync } from "node:zlib";
import { execa } from "execa";
import { expect, test } from "vitest";
import { parseManifest } from "../../../src/manifest/parse.js";
import { serializeManifest } from "../../../src/manifest/serialize.js";
import { InvalidArchive, verifyArchive } from "../../../src/repository/verify/verify-archive.js";
import { tarOf } from "../../platform/archive/fixtures.js";
import { needs } from "../../support/needs.js";
import { scratchDirectory } from "../../support/scratch.js";

const TOP = "tide-1.2.0";
const ARCHIVE = `${TOP}.tar.gz`;
const HEAD = ": 1\nname: tide\nversion: 1.2.0\nsummary: Tides\nlicense: MIT\n";
const LONG = `doc/${"long-".repeat(15)}/${"näme-".repeat(12)}.md`;

const FILES = {
  manifest: `${HEAD}changes-file: ${LONG} ; Gone.\ndescription-file: README\ndepends: libtide ~$\nbuild-file: extra/x.build\n`,
  README: "First\r\nC:\\\r\n",
  [LONG]: "# Changes\n",
  "build/bootstrap.build": "project = tide\n",
  "build/root.build": "",
  "build/extra/x.build": "x = 1\n",
  "build/config/b.build": "b = 1\n",
  "build/config/a.build": "a = 1\n",
  "build/config/deeper/c.build": "c = 1\n",
};

const ENTRY = `${HEAD}description:\\\nFirst\nC:\\\\\n\n\\\ndescription-type: text/plain
changes:\\\n# Changes\n\n\\\nchanges-type: text/markdown;variant=GFM\ndepends: libtide ~1.2.0
bootstrap-build:\\\nproject = tide\n\n\\\nroot-build:\nextra/x-build:\\\nx = 1\n\n\\
config/a-build:\\\na = 1\n\n\\\nconfig/b-build:\\\nb = 1\n\n\\\n`;

async function packed(options, name = ARCHIVE) {
  const cwd = scratchDirectory(
    Object.fromEntries(Object.entries(FILES).map(([file, text]) => [`${TOP}/${file}`, text])),
  );
  await execa("tar", [...options, "-cf", name, TOP], { cwd });
  return path.join(cwd, name);
}

/** Makes a valid archive, then replaces or removes the files in `changes` and adds the entries in `more`. */
async function built(changes = {}, more = []) {
  const files = Object.entries({ manifest: HEAD, "build/bootstrap.build": "project = tide\n", ...changes });
  const entries = files
    .filter(([, content]) => content !== undefined)
    .map(([name, content]) => ({ name: `${TOP}/${name}`, content }));
  return path.join(scratchDirectory({ [ARCHIVE]: gzipSync(await tarOf([...entries, ...more])) }), ARCHIVE);
}

async function refusalOf(file, limits = {}) {
  const error = await verifyArchive(file, limits).catch((thrown) => thrown);
  expect(error).toBeInstanceOf(InvalidArchive);
  return error.message;
}

test.for([
  [["-z", "--format=gnu"], ARCHIVE],
  [["-z", "--format=pax"], ARCHIVE],
  [["-z", "--format=ustar"], ARCHIVE],
  [["-J"], `${TOP}.tar.xz`],
])("gives the index entry for tar $0", async ([options, name], context) => {
  needs(context, "tar", ...(options.includes("-J") ? ["xz"] : []));
  expect(serializeManifest((await verifyArchive(await packed(options, name))).values)).toBe(ENTRY);
});

test.for([
  [[], `${TOP}.tar`],
  [["-z"], `${TOP}.tgz`],
])("refuses $1, which bpkg cannot unpack", async ([options, name], context) => {
  needs(context, "tar");
  expect(await refusalOf(await packed(options, name))).toBe(
    `${name}: a package's archive is named NAME-VERSION.tar.gz`,
  );
});

test("that entry is what bpkg writes", async (context) => {
  needs(context, "bpkg", "tar");
  const args = ["pkg-verify", "--deep", "--manifest", await packed(["-z"])];
  const { stdout } = await execa("bpkg", args, { stripFinalNewline: false, env: { LC_ALL: "C.UTF-8" } });
  // bpkg 0.18 puts the backslash that opens a multi-line value on a line of its own.
  expect(parseManifest(stdout)).toEqual(parseManifest(ENTRY));
});

test("takes the alternative file names, and links that stay inside", async () => {
  const links = [
    { name: `${TOP}/src/up`, link: ".." },
    { name: `${TOP}/again`, link: "src/up/src/../not-yet" },
    { name: `${TOP}/copy`, type: "link", linkname: `${TOP}/manifest` },
  ];
  const file = await built({ "build/bootstrap.build": undefined, "build2/bootstrap.build2": "x" }, links);
  expect((await verifyArchive(file)).values.at(-1)).toEqual(["bootstrap-build2", "x"]);
});

const described = `${HEAD}description-file: README\n`;
test.for([
  [{ manifest: undefined }, "manifest: does not exist in the archive"],
  [
    { manifest: `\ufeff${HEAD}` },
    "manifest:1:1: starts with a byte order mark, which bpkg refuses: save it as UTF-8 without one",
  ],
  [{ manifest: `${HEAD}depends: ab >= \n` }, "manifest:6:15: a version expected"],
  [
    { manifest: HEAD.replace("1.2.0", "1.2") },
    `manifest: its name and version make 'tide-1.2', but the archive is named '${ARCHIVE}'`,
  ],
  [{ manifest: described }, "manifest:6:19: 'README' does not exist in the archive"],
  ...["./doc/README", "doc//README", "build/../doc/README"].map((spelling) => [
    { manifest: `${HEAD}changes-file: ${spelling}\n`, "doc/README": "x" },
    `manifest:6:15: '${spelling}' must be written 'doc/README' for bpkg to find it in an archive`,
  ]),
  [{ manifest: described, README: "" }, "manifest:6:19: 'README' is empty"],
  [{ manifest: described, README: "one\r\ntwo\f" }, "README:2:4: invalid Unicode codepoint (control) U+000C"],
  [
    { manifest: `${HEAD}depends:\\\nab ? (x # why\n)\n\\\n` },
    "manifest:7:14: ')' expected instead of the end of the line",
  ],
  [
    { "build/root.build": "", "build/config/a-build-auxiliary-b.build": "" },
    "manifest: its entry in an index would be invalid: empty build auxiliary configuration name pattern",
  ],
  [{ "build/bootstrap.build": undefined }, "build/bootstrap.build: does not exist"],
  [
    { "build/root.build": "", "build/config/a b.build": "" },
    "manifest: cannot include the buildfile 'config/a b': name contains whitespace",
  ],
])("names file, line and cause: $1", async ([changes, message]) => {
  expect(await refusalOf(await built(changes))).toBe(`${TOP}/${message}`);
});

test.for([
  [[{ name: "stray" }], "is outside the package's directory"],
  [[{ name: `/${TOP}/x` }], "is outside the package's directory"],
  [[{ name: `${TOP}/../x` }], "is outside the package's directory"],
  [[{ name: `${TOP}/..\\x` }], "is outside the package's directory"],
  [[{ name: `${TOP}/./manifest` }], "should be written"],
  [[{ name: `${TOP}/manifest` }], "is in the archive twice"],
  [[{ name: `${TOP}/x`, link: "/x" }], "leads outside the package"],
  [[{ name: `${TOP}/x`, link: "gone/../../x" }], "leads outside the package"],
  [
    [
      { name: `${TOP}/x`, link: "a/up/.." },
      { name: `${TOP}/a/up`, link: ".." },
    ],
    "leads outside the package",
  ],
  [[{ name: `${TOP}/x`, link: "x" }], "or in a circle"],
  [[{ name: `${TOP}/x`, link: "build" }, { name: `${TOP}/x/root.build` }], "needs 'x' to be a directory"],
  [[{ name: `${TOP}/x`, type: "link", linkname: "other/file" }], "links to a file outside the package's directory"],
  [[{ name: `${TOP}/x`, type: "fifo" }], "is not a file, directory or link"],
])("refuses the entries $0", async ([entries, message]) => {
  expect(await refusalOf(await built({}, entries))).toContain(message);
});

test("refuses an archive past a limit", async () => {
  const file = await built({ manifest: `${described}changes-file: README\n`, README: "x".repeat(600) });
  expect(await refusalOf(file, { maxBytes: 600 })).toBe(`${ARCHIVE}: unpacks to more than 600 bytes`);
  expect(await refusalOf(file, { maxEntries: 2 })).toBe(`${ARCHIVE}: more than 2 entries`);
  expect(await refusalOf(file, { maxTextBytes: 1000 })).toContain("'README' is too large");
  expect((await verifyArchive(file, { maxTextBytes: 1300 })).manifest.changes).toHaveLength(1);
});

test("refuses a header whose size is no number", async () => {
  const archive = await tarOf([{ name: `${TOP}/manifest`, content: HEAD }]);
  archive[124] = 0xbd;
  const checksum = archive
    .fill(" ", 148, 156)
    .subarray(0, 512)
    .reduce((sum, byte) => sum + byte);
  archive.write(`${checksum.toString(8).padStart(6, "0")}\0`, 148);
  const file = path.join(scratchDirectory({ [ARCHIVE]: gzipSync(archive) }), ARCHIVE);
  expect(await refusalOf(file)).toMatch(/invalid/);
});

test("refuses a file that is no whole archive", async () => {
  const file = await built();
  const whole = fs.readFileSync(file);
  const contents = [
    ["plain text", "not in gzip format"],
    [gzipSync("plain text".repeat(100)), "not a tar archive"],
    [whole.subarray(0, -5), "archive is truncated"],
  ];
  for (const [content, message] of contents) {
    fs.writeFileSync(file, content);
    expect(await refusalOf(file)).toBe(`${ARCHIVE}: ${message}`);
  }
});

/** A valid archive, large enough to be read in several chunks, that `pack` compresses and adds to. */
async function repacked(pack) {
  const file = await built({ data: randomBytes(200_000) });
  const parts = pack(gunzipSync(fs.readFileSync(file)));
  fs.writeFileSync(file, Buffer.concat(parts.map((part) => Buffer.from(part))));
  return file;
}

const zeros = (length) => Buffer.alloc(length);
const gzipOf = (...parts) => gzipSync(Buffer.concat(parts.map((part) => Buffer.from(part))));
const padToChunk = (bytes) => Buffer.concat([bytes, zeros(65_536 - (bytes.length % 65_536))]);

test.for([
  ["a zero after the gzip stream", (tar) => [gzipOf(tar), zeros(1)]],
  ["many zeros after the gzip stream", (tar) => [gzipOf(tar), zeros(300_000)]],
  ["several gzip members", (tar) => [gzipOf(tar.subarray(0, 1000)), gzipOf(tar.subarray(1000)), gzipOf()]],
  ["zeros after the entries", (tar) => [gzipOf(tar, zeros(10_240))]],
])("accepts %s, as bpkg does", async ([, pack]) => {
  expect((await verifyArchive(await repacked(pack))).manifest.name).toBe("tide");
});

test.for([
  ["text after zeros", "gzip stream", (tar) => [gzipOf(tar), zeros(5), "junk"]],
  ["text after many zeros", "gzip stream", (tar) => [gzipOf(tar), zeros(300_000), "junk"]],
  ["a member after zeros", "gzip stream", (tar) => [padToChunk(gzipOf(tar)), gzipOf()]],
  ["text after the end blocks", "tar entries", (tar) => [gzipOf(tar, "junk".repeat(128))]],
  ["text in a second member", "tar entries", (tar) => [gzipOf(tar), gzipOf(zeros(100_000), "junk")]],
  ["a second archive", "tar entries", (tar) => [gzipOf(tar, tar)]],
])("refuses %s", async ([, end, pack]) => {
  expect(await refusalOf(await repacked(pack))).toBe(`${ARCHIVE}: archive has data after the end of its ${end}`);
});

test("refuses text right after the gzip stream, a cut stream, and text after a bzip2 stream", async (context) => {
  expect(await refusalOf(await repacked((tar) => [gzipOf(tar), "junk"]))).toContain("archive is corrupt");
  expect(await refusalOf(await repacked((tar) => [gzipOf(tar).subarray(0, -3)]))).toContain("archive is truncated");
  needs(context, "tar", "bzip2");
  const file = await packed(["-j"], `${TOP}.tar.bzip2`);
  fs.appendFileSync(file, "junk");
  expect(await refusalOf(file)).toContain("data after the end of its bzip2 stream");
});
