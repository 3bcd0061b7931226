import { gzipSync } from "node:zlib";
import { expect } from "vitest";
import { publish, tarOf } from "./uploads.js";

export function controlOf(name, version = "1.0", fields = {}) {
  const all = {
    Package: name,
    Version: version,
    Architecture: "all",
    Maintainer: "Ada <ada@example.org>",
    Description: "A sample",
    ...fields,
  };
  return Object.entries(all)
    .flatMap(([field, value]) => (value === undefined ? [] : `${field}: ${value}\n`))
    .join("");
}

/** An `ar` archive of `members`, which maps names to contents. */
export function arOf(members) {
  const pieces = Object.entries(members).flatMap(([name, content]) => {
    const bytes = Buffer.from(content);
    const header = `${name.padEnd(16)}${"0".padEnd(12)}0     0     100644  ${String(bytes.length).padEnd(10)}\`\n`;
    return [Buffer.from(header), bytes, Buffer.from(bytes.length % 2 ? "\n" : "")];
  });
  return Buffer.concat([Buffer.from("!<arch>\n"), ...pieces]);
}

/** A package with any control file, even one that `dpkg-deb` would refuse. It installs `files` in the root. */
export async function debOf(control, files = {}, controlEntries = {}) {
  return arOf({
    "debian-binary": "2.0\n",
    "control.tar.gz": gzipSync(await tarOf({ "./control": control && { content: control }, ...controlEntries })),
    "data.tar.gz": gzipSync(await tarOf(files)),
  });
}

/** An upload's files: one package, which installs the file `NAME.txt` with this text. */
export async function filesOf(name, version = "1.0", text = "content", fields = {}) {
  const content = await debOf(controlOf(name, version, fields), { [`./${name}.txt`]: text });
  return { [`${name}_${version}_${fields.Architecture ?? "all"}.deb`]: { content } };
}

/** Stores an upload of Debian packages. `request` overrides its request's values, and `head` its result's. */
export async function uploadDebs(site, files, request = {}, head = {}) {
  const upload = { instance: "debian", files: await files, request, head };
  expect(await publish(site, upload)).toMatchObject({ status: 200 });
}
