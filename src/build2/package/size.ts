import { type Manifest, ManifestError, type PositionedManifest } from "../../manifest/manifest.js";
import { MAX_VALUES, unpositioned } from "../../manifest/parse.js";

// These limits keep the parsing of a package's manifest short. They are for manifests from outside: a package that
// this site has published is read whatever its size.

const MAX_LENGTH = 32 * 1024;
const DEPENDENCY_NAME = /^(depends|constrains|requires|tests|examples|benchmarks)(-0\.14\.0)?$/;

/** Returns the error for a manifest that is too large, or else `undefined`. */
export function sizeProblem(manifest: Manifest | PositionedManifest): ManifestError | undefined {
  const { pairs } = "pairs" in manifest ? manifest : unpositioned(manifest);
  if (pairs.length > MAX_VALUES) return new ManifestError(`more than ${MAX_VALUES} values`);
  let length = 0;
  for (const { name, value, nameAt } of pairs) {
    if (DEPENDENCY_NAME.test(name)) length += value.length;
    if (length > MAX_LENGTH)
      return new ManifestError(`the dependencies are longer than ${MAX_LENGTH} characters`, nameAt);
  }
  return undefined;
}
