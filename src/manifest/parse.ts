import { type Manifest, ManifestError, type PositionedManifest } from "./manifest.js";
import { PairReader, type RawPair } from "./reader.js";

interface RawManifest {
  readonly offset: number;
  readonly pairs: RawPair[];
}

/** Parses a text that holds exactly one manifest. Throws nothing but `ManifestError`. */
export function parseManifest(input: string | Uint8Array): Manifest {
  return withoutOffsets(readOne(new PairReader(input)));
}

/** Parses a text that holds any number of manifests. Throws nothing but `ManifestError`. */
export function parseManifestList(input: string | Uint8Array): Manifest[] {
  return readAll(new PairReader(input)).map(withoutOffsets);
}

/** As `parseManifest`, for callers that report where a value stands. */
export function parsePositionedManifest(input: string | Uint8Array): PositionedManifest {
  const reader = new PairReader(input);
  return withPositions(reader, readOne(reader));
}

/** As `parseManifestList`, for callers that report where a value stands. */
export function parsePositionedManifestList(input: string | Uint8Array): PositionedManifest[] {
  const reader = new PairReader(input);
  return readAll(reader).map((manifest, index, all) => withPositions(reader, manifest, all[index + 1]?.offset));
}

/** Lets pairs that come from no text pass where positions are wanted; errors about them have none. */
export function unpositioned(manifest: Manifest): PositionedManifest {
  const nowhere = { line: 0, column: 0 };
  const pairs = manifest.map(([name, value]) => ({ name, value, nameAt: nowhere, valueAt: nowhere }));
  return { pairs, start: nowhere, end: nowhere };
}

function readAll(reader: PairReader): RawManifest[] {
  const manifests: RawManifest[] = [];
  for (let pair = reader.next(); pair; pair = reader.next()) {
    const current = manifests.at(-1);
    if (pair.name !== "") {
      if (!current) throw reader.error("format version pair expected: the first line must be ': 1'", pair.nameOffset);
      current.pairs.push(pair);
      continue;
    }
    // Only the first manifest of a list has to state the version.
    if (pair.value === "" && !current) throw reader.error("format version value expected", pair.valueOffset);
    if (pair.value !== "" && pair.value !== "1")
      throw reader.error(`unsupported format version ${pair.value.slice(0, 40)}`, pair.valueOffset);
    manifests.push({ offset: pair.nameOffset, pairs: [] });
  }
  return manifests;
}

function readOne(reader: PairReader): RawManifest {
  const [first, second] = readAll(reader);
  if (!first) throw new ManifestError("start of manifest expected", reader.positionOf());
  if (second) throw reader.error("single manifest expected", second.offset);
  return first;
}

function withoutOffsets({ pairs }: RawManifest): Manifest {
  return pairs.map(({ name, value }) => [name, value]);
}

function withPositions(reader: PairReader, manifest: RawManifest, endOffset?: number): PositionedManifest {
  const start = reader.positionOf(manifest.offset);
  const pairs = manifest.pairs.map(({ name, value, nameOffset, valueOffset }) => ({
    name,
    value,
    nameAt: reader.positionOf(nameOffset),
    valueAt: reader.positionOf(valueOffset),
  }));
  return { pairs, start, end: reader.positionOf(endOffset) };
}
