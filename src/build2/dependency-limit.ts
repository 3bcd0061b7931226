import { ManifestError, type PositionedManifest } from "../manifest/manifest.js";

const MAX_LENGTH = 32 * 1024;
const DEPENDENCY_NAME = /^(depends|constrains|requires|tests|examples|benchmarks)(-0\.14\.0)?$/;

/**
 * Refuses a package manifest whose dependencies would take long to parse. It is for manifests from outside: a package
 * that this site has published is read whatever its size.
 */
export function checkDependencyLength(manifest: PositionedManifest): PositionedManifest {
  let length = 0;
  for (const { name, value, nameAt } of manifest.pairs) {
    if (DEPENDENCY_NAME.test(name)) length += value.length;
    if (length > MAX_LENGTH)
      throw new ManifestError(`the dependencies are longer than ${MAX_LENGTH} characters`, nameAt);
  }
  return manifest;
}
