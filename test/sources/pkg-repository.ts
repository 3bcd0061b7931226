import { createHash, privateEncrypt } from "node:crypto";
import { gzipSync } from "node:zlib";
import { serializeManifest, serializeManifestList } from "../../src/manifest/serialize.js";
import { tarOf } from "../platform/archive/fixtures.js";

export const sha256 = (content) => createHash("sha256").update(content).digest("hex");

/** The files of a pkg repository under `1/`, for packages given as `NAME/VERSION`. */
export async function pkgFiles(labels, { certificate = "", key = "" } = {}) {
  const files = {};
  const entries = [];
  for (const label of labels) {
    const [name, version] = label.split("/");
    const values = Object.entries({ name, version, summary: "A package", license: "MIT" });
    const location = `${name}/${name}-${version}.tar.gz`;
    const archive = gzipSync(
      await tarOf([{ name: `${name}-${version}/manifest`, content: serializeManifest(values) }]),
    );
    files[`1/${location}`] = archive;
    entries.push([...values, ["location", location], ["sha256sum", sha256(archive)]]);
  }
  const base = certificate ? [["certificate", certificate]] : [];
  const repositories = serializeManifestList([base, Object.entries({ role: "complement", location: "stable" })]);
  const index = serializeManifestList([[["sha256sum", sha256(repositories)]], ...entries]);
  Object.assign(files, { "1/repositories.manifest": repositories, "1/packages.manifest": index });
  if (key) {
    const signature = privateEncrypt(key, Buffer.from(sha256(index))).toString("base64");
    files["1/signature.manifest"] = serializeManifest(Object.entries({ sha256sum: sha256(index), signature }));
  }
  return files;
}
