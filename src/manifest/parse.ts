import type { Manifest, PositionedManifest } from "./manifest.js";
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

/** Like `parseManifest`, but also returns the line and column of each name and value, for error messages. */
export function parsePositionedManifest(input: string | Uint8Array): PositionedManifest {
  const reader = new PairReader(input);
  return withPositions(reader, readOne(reader));
}

/** Like `parsePositionedManifest`, but ignores everything after the first manifest. */
export function parseFirstPositionedManifest(input: string | Uint8Array): PositionedManifest {
  const reader = new PairReader(input);
  return withPositions(reader, readFirst(reader), reader.nextManifestOffset());
}

/** Like `parseManifestList`, but also returns the line and column of each name and value, for error messages. */
export function parsePositionedManifestList(input: string | Uint8Array): PositionedManifest[] {
  const reader = new PairReader(input);
  return readAll(reader).map((manifest, index, all) => withPositions(reader, manifest, all[index + 1]?.offset));
}

/** Converts a manifest that was not parsed from text for code that expects positions. Every position is 0. */
export function unpositioned(manifest: Manifest): PositionedManifest {
  const nowhere = { line: 0, column: 0 };
  const pairs = manifest.map(([name, value]) => ({ name, value, nameAt: nowhere, valueAt: nowhere }));
  return { pairs, start: nowhere, end: nowhere };
}

export const START_EXPECTED = "format version pair expected: the first line must be ': 1'";

/** Checks the value of the pair that starts a manifest. Only the first manifest of a list has to state the version. */
export function versionProblem(version: string, isFirst: boolean): string | undefined {
  if (version === "") return isFirst ? "format version value expected" : undefined;
  return version === "1" ? undefined : `unsupported format version ${/^.{0,40}/u.exec(version)?.[0]}`;
}

function readNext(reader: PairReader, isFirst: boolean): RawManifest | undefined {
  const start = reader.next();
  if (!start) return undefined;
  if (start.name !== "") throw reader.error(START_EXPECTED, start.nameOffset);
  const problem = versionProblem(start.value, isFirst);
  if (problem) throw reader.error(problem, start.valueOffset);

  const pairs: RawPair[] = [];
  while (reader.nextManifestOffset() === undefined) {
    const pair = reader.next();
    if (!pair) break;
    pairs.push(pair);
  }
  return { offset: start.nameOffset, pairs };
}

function readAll(reader: PairReader): RawManifest[] {
  const manifests: RawManifest[] = [];
  for (let manifest = readNext(reader, true); manifest; manifest = readNext(reader, false)) manifests.push(manifest);
  return manifests;
}

function readFirst(reader: PairReader): RawManifest {
  const manifest = readNext(reader, true);
  if (!manifest) throw reader.error("start of manifest expected: the first line must be ': 1'");
  return manifest;
}

function readOne(reader: PairReader): RawManifest {
  const manifest = readFirst(reader);
  const second = reader.nextManifestOffset();
  if (second !== undefined) throw reader.error("single manifest expected", second);
  return manifest;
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
