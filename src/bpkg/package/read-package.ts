import { FileError, inFile } from "../file-error.js";
import { inlineFiles, type PackageFiles } from "./inline-files.js";
import type { PackageManifest } from "./model.js";
import { type PackageOptions, parsePackageManifest } from "./parse.js";

/** A package's manifest with its files inlined. Throws `FileError`, with a path from the package's directory. */
export async function readPackage(
  files: PackageFiles,
  options: Omit<PackageOptions, "form"> = {},
): Promise<PackageManifest> {
  const content = (await files.read(["manifest"])).get("manifest") ?? "does not exist";
  if (typeof content === "string") throw new FileError("manifest", content);
  // We could read it, but every client that builds the package could not.
  if (content[0] === 0xef && content[1] === 0xbb && content[2] === 0xbf)
    throw new FileError("manifest", "starts with a byte order mark, which bpkg refuses", { line: 1, column: 1 });
  return inlineFiles(
    inFile("manifest", () => parsePackageManifest(content, options)),
    files,
  );
}
