import path from "node:path";
import { gzipSync } from "node:zlib";
import { expect, test } from "vitest";
import { configurationOf } from "../../../src/repository/bindist/apt/address.js";
import { readDeb } from "../../../src/repository/bindist/apt/deb.js";
import { scratchDirectory } from "../../support/scratch.js";
import { arOf, controlOf, debOf } from "./debs.js";
import { tarOf } from "./uploads.js";

const read = async (content) => readDeb(path.join(scratchDirectory({ "a.deb": await content }), "a.deb"));
const CONTROL = controlOf("gear");
const withFields = (fields) => debOf(controlOf("gear", "1.0", fields));
const withControlArchive = async (content) =>
  arOf({ "debian-binary": "2.0\n", "control.tar.gz": await content, "data.tar": "" });

test("only known fields are kept, however a package spells them", async () => {
  const control = [
    "package:gear",
    "VERSION:  1:2.0~a.1-0~debian12 ",
    "Architecture: amd64",
    "filename: ../../other.deb",
    "SHA256: 00",
    "MD5sum: 00",
    "Size: 1",
    "Essential: yes",
    "Protected: yes",
    "Recommends:",
    "Depends: libc6 (>= 2.34),",
    "\tlibfoo:any | libbar(<<2)",
    "Description: Zahnräder",
    " Filename: text",
    " .",
    " Package: text",
    "",
    "",
  ];
  expect(await read(debOf(control.join("\n")))).toMatchObject({
    name: "gear",
    version: "1:2.0~a.1-0~debian12",
    architecture: "amd64",
    fields:
      "Package: gear\nVersion: 1:2.0~a.1-0~debian12\nArchitecture: amd64\n" +
      "Depends: libc6 (>= 2.34),\n libfoo:any | libbar(<<2)\n" +
      "Description: Zahnräder\n Filename: text\n .\n Package: text\n",
  });
});

const manyEntries = Object.fromEntries(Array.from({ length: 100 }, (_, number) => [`./f${number}`, ""]));

test.for([
  ["it is not a Debian package", () => "text"],
  ["it has no debian-binary", () => arOf({ "a.o": "" })],
  ["it is not in version 2", () => arOf({ "debian-binary": "3.0\n" })],
  ["it has no control.tar", () => arOf({ "debian-binary": "2.0\n", "data.tar": "" })],
  ["it has no data.tar", () => arOf({ "debian-binary": "2.0\n", "control.tar": "" })],
  ["it is truncated", async () => (await debOf(CONTROL)).subarray(0, -10)],
  ["its control archive is empty", () => withControlArchive("")],
  ["not a tar archive", () => withControlArchive(gzipSync("text".repeat(200)))],
  ["it has no control file", () => debOf(undefined, {}, { "./control": { type: "symlink", linkname: "/etc/passwd" } })],
  ["it has more than one control file", () => debOf(CONTROL, {}, { control: CONTROL })],
  ["its control file is larger than 65536 bytes", () => withFields({ Description: "a".repeat(65_536) })],
  ["more than 16777216 bytes or 100 entries", () => debOf(CONTROL, {}, { "./md5sums": "0".repeat(2 ** 24) })],
  ["more than 16777216 bytes or 100 entries", () => debOf(CONTROL, {}, manyEntries)],
  [
    "too much padding",
    async () => withControlArchive(gzipSync(Buffer.concat([await tarOf({ control: CONTROL }), Buffer.alloc(2 ** 25)]))),
  ],
  ["is not UTF-8 text", () => debOf(Buffer.from(`${CONTROL}Section: \xff\n`, "latin1"))],
  ["holds a control character", () => withFields({ Description: "a\r\rPackage: other" })],
  ["holds a control character", () => withFields({ Description: "a\0" })],
  ["more than one paragraph", () => debOf(`${CONTROL}\n${controlOf("other")}`)],
  ["more than one paragraph", () => debOf(`${CONTROL} \t\n Package: other\n`)],
  ["a line that is no field: 'text'", () => debOf(`${CONTROL}text\n`)],
  ["repeats the field 'package'", () => debOf(`${CONTROL}PACKAGE: other\n`)],
  ["has no Version field", () => withFields({ Version: undefined })],
  ["invalid Package field", () => withFields({ Package: "../gear" })],
  ["invalid Package field", () => withFields({ Package: "gear\n other" })],
  ["invalid Package field", () => withFields({ Package: "sudo-" })],
  ["invalid Version field", () => withFields({ Version: "1;reboot" })],
  ["invalid Version field", () => withFields({ Version: "1.0-" })],
  ["invalid Architecture field", () => withFields({ Architecture: "amd64 arm64" })],
  ["invalid Multi-Arch field", () => withFields({ "Multi-Arch": "maybe" })],
  ["'Multi-Arch: same' with 'Architecture: all'", () => withFields({ "Multi-Arch": "same" })],
  ["invalid Depends field", () => withFields({ Depends: "libc6 (>= 2" })],
  ["invalid Depends field", () => withFields({ Depends: "libc6,, libm" })],
  ["invalid Depends field", () => withFields({ Depends: "libc6\u00a0(>= 2)" })],
  ["invalid Conflicts field", () => withFields({ Conflicts: "a | b" })],
  ["invalid Provides field", () => withFields({ Provides: "a (>= 1)" })],
])("refuses a package: %s", async ([cause, make]) => {
  await expect(read(make())).rejects.toThrow(cause);
});

test.for([
  ["x86_64", "bindist"],
  ["noarch", "bindist"],
  ["aarch64-default", "default"],
  ["default", "default"],
  ["static-i686-release", "static-release"],
  ["armv7l-armor", "armor"],
])("the link %s belongs to the repository %s", ([link, configuration]) => {
  expect(configurationOf(link)).toBe(configuration);
});
