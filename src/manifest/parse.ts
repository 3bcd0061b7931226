import { type Manifest, ManifestError, type PositionedManifest } from "./manifest.js";
import { PairReader, type RawPair } from "./reader.js";

interface RawManifest {
  readonly offset: number;
  readonly pairs: RawPair[];
}

/**
 * Manifests are read with positions where people wrote them, and are then checked value by value without a pause. This
 * limit keeps that short.
 */
export const MAX_VALUES = 5000;

/** Parses a text that holds exactly one manifest. Throws nothing but `ManifestError`. */
export function parseManifest(input: string | Uint8Array): Manifest {
  return withoutOffsets(readOne(new PairReader(input), Number.POSITIVE_INFINITY));
}

/** Parses a text that holds any number of manifests. Throws nothing but `ManifestError`. */
export function parseManifestList(input: string | Uint8Array): Manifest[] {
  return Array.from(readAll(new PairReader(input), Number.POSITIVE_INFINITY), withoutOffsets);
}

/** Like `parseManifest`, but also returns the line and column of each name and value, for error messages. */
export function parsePositionedManifest(input: string | Uint8Array): PositionedManifest {
  const reader = new PairReader(input);
  return withPositions(reader, readOne(reader, MAX_VALUES));
}

/** Like `parsePositionedManifest`, but ignores everything after the first manifest. */
export function parseFirstPositionedManifest(input: string | Uint8Array): PositionedManifest {
  const reader = new PairReader(input);
  return withPositions(reader, readFirst(reader, MAX_VALUES), reader.nextManifestOffset());
}

/** Like `parseManifestList`, but also returns the line and column of each name and value, for error messages. */
export function parsePositionedManifestList(input: string | Uint8Array): PositionedManifest[] {
  const manifests: PositionedManifest[] = [];
  let values = 0;
  for (const manifest of positionedManifests(input, MAX_VALUES)) {
    manifests.push(manifest);
    values += Math.max(1, manifest.pairs.length);
    if (values > MAX_VALUES) throw new ManifestError(`more than ${MAX_VALUES} values`, manifest.start);
  }
  return manifests;
}

/** Parses a list of any length one manifest at a time, so that the caller can pause between them. */
export function* positionedManifests(input: string | Uint8Array, maxValues: number): Generator<PositionedManifest> {
  const reader = new PairReader(input);
  for (const manifest of readAll(reader, maxValues)) yield withPositions(reader, manifest, reader.nextManifestOffset());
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

function readNext(reader: PairReader, isFirst: boolean, maxValues: number): RawManifest | undefined {
  const start = reader.next();
  if (!start) return undefined;
  if (start.name !== "") throw reader.error(START_EXPECTED, start.nameOffset);
  const problem = versionProblem(start.value, isFirst);
  if (problem) throw reader.error(problem, start.valueOffset);

  const pairs: RawPair[] = [];
  while (reader.nextManifestOffset() === undefined) {
    const pair = reader.next();
    if (!pair) break;
    if (pairs.push(pair) > maxValues) throw reader.error(`more than ${maxValues} values`, pair.nameOffset);
  }
  return { offset: start.nameOffset, pairs };
}

function* readAll(reader: PairReader, maxValues: number): Generator<RawManifest> {
  for (let next = readNext(reader, true, maxValues); next; next = readNext(reader, false, maxValues)) yield next;
}

function readFirst(reader: PairReader, maxValues: number): RawManifest {
  const manifest = readNext(reader, true, maxValues);
  if (!manifest) throw reader.error("start of manifest expected: the first line must be ': 1'");
  return manifest;
}

function readOne(reader: PairReader, maxValues: number): RawManifest {
  const manifest = readFirst(reader, maxValues);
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
