import { forEachYielding } from "../platform/process/yielding.js";
import { ManifestError, type PositionedManifest } from "./manifest.js";
import { positionedManifests } from "./parse.js";

const PIECE_BYTES = 64 * 1024;
const SEPARATOR = "\n:\n";
const START = Buffer.from(": 1\n");

/**
 * Passes each manifest of a list to `use`, and lets other work run meanwhile. Checking a large text's characters in one
 * go would hold up the event loop, so the list is read in pieces. Positions count from the start of a piece, but a
 * `ManifestError` that is thrown, even by `use`, has its line in the whole text.
 */
export async function forEachManifest(
  input: Buffer,
  maxValues: number,
  use: (manifest: PositionedManifest) => void,
): Promise<void> {
  let linesBefore = 0;
  try {
    for (let offset = 0, size = PIECE_BYTES; ; ) {
      const separator = input.indexOf(SEPARATOR, offset + size);
      const end = separator < 0 ? input.length : separator + SEPARATOR.length;
      const piece = offset === 0 ? input.subarray(0, end) : Buffer.concat([START, input.subarray(offset, end)]);
      const manifests: PositionedManifest[] = [];
      await forEachYielding(positionedManifests(piece, maxValues), (manifest) => manifests.push(manifest));
      if (separator < 0) return await forEachYielding(manifests, use);

      // A true separator starts an empty manifest. Otherwise the line was part of a value, so the piece must be longer.
      const next = manifests.pop();
      if (next?.pairs.length !== 0) {
        size = 2 * (end - offset);
        continue;
      }
      await forEachYielding(manifests, use);
      linesBefore += next.start.line - 1;
      [offset, size] = [end, PIECE_BYTES];
    }
  } catch (error) {
    if (!(error instanceof ManifestError) || error.line === 0) throw error;
    throw new ManifestError(error.description, { line: error.line + linesBefore, column: error.column });
  }
}
