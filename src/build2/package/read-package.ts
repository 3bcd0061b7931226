import { ManifestError } from "../../manifest/manifest.js";
import { FileError, inFile } from "../file-error.js";
import { decodeFile, inlineFiles, type PackageFiles } from "./inline-files.js";
import type { PackageManifest } from "./model.js";
import { type PackageOptions, parsePackageManifest, readPackageManifest } from "./parse.js";
import { packageValues } from "./serialize.js";

/** A package's manifest with its files inlined. Throws `FileError`, with a path from the package's directory. */
export async function readPackage(
  files: PackageFiles,
  options: Omit<PackageOptions, "form"> = {},
): Promise<PackageManifest> {
  const content = (await files.read(["manifest"])).get("manifest") ?? "does not exist";
  if (typeof content === "string") throw new FileError("manifest", content);
  // The parser skips a byte order mark, which no client that builds the package would.
  decodeFile("manifest", content);
  const written = inFile("manifest", () => parsePackageManifest(content, options));
  const manifest = await inlineFiles(written, files);
  checkIndexEntry(manifest);
  return manifest;
}

/** bpkg accepts a few values that it cannot read once it has normalized them. One such entry spoils a whole index. */
function checkIndexEntry(manifest: PackageManifest): void {
  try {
    readPackageManifest(packageValues(manifest), { form: "index" });
  } catch (error) {
    if (!(error instanceof ManifestError)) throw error;
    throw new FileError("manifest", `its entry in an index would be invalid: ${error.description}`);
  }
}
