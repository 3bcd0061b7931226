import { ManifestError } from "../../manifest/manifest.js";
import { FileError, inFile } from "../file-error.js";
import { decodeFile, inlineFiles, type PackageFiles } from "./inline-files.js";
import type { PackageManifest } from "./model.js";
import { type PackageOptions, parsePackageManifest, readPackageManifest } from "./parse.js";
import { packageValues } from "./serialize.js";
import { sizeProblem } from "./size.js";

/** Reads a package's manifest and inlines the files that it names. Throws a `FileError` with a relative path. */
export async function readPackage(
  files: PackageFiles,
  options: Omit<PackageOptions, "form"> = {},
): Promise<PackageManifest> {
  const content = (await files.read(["manifest"])).get("manifest") ?? "does not exist";
  if (typeof content === "string") throw new FileError("manifest", content);
  // This call refuses a byte order mark, which our manifest parser would skip but bpkg does not accept.
  decodeFile("manifest", content);
  const written = inFile("manifest", () => parsePackageManifest(content, options));
  const manifest = await inlineFiles(written, files);
  checkIndexEntry(manifest);
  return manifest;
}

/**
 * Checks that the package's index entry can be read back. bpkg accepts a few values that it cannot read once it has
 * normalized them, and one such entry would make the whole index unreadable.
 */
function checkIndexEntry(manifest: PackageManifest): void {
  try {
    const values = packageValues(manifest);
    // Normalizing can make the values longer, and the index adds two.
    const problem = sizeProblem([...values, ["location", ""], ["sha256sum", ""]]);
    if (problem) throw problem;
    readPackageManifest(values, { form: "index" });
  } catch (error) {
    if (!(error instanceof ManifestError)) throw error;
    throw new FileError("manifest", `its entry in an index would be invalid: ${error.description}`);
  }
}
