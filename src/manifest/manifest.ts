/** A manifest's name and value pairs, in order. A name may repeat. The format version line (`: 1`) is not included. */
export type Manifest = readonly (readonly [name: string, value: string])[];

/** Lines and columns count from 1; a column counts code points. */
export interface Position {
  readonly line: number;
  readonly column: number;
}

/** A pair with the places where its name and its value start. */
export interface PositionedPair {
  readonly name: string;
  readonly value: string;
  readonly nameAt: Position;
  readonly valueAt: Position;
}

export interface PositionedManifest {
  readonly pairs: readonly PositionedPair[];
  readonly start: Position;
  readonly end: Position;
}

/** An error in reading or writing a manifest. `line` and `column` are 0 if the error has no position in a text. */
export class ManifestError extends Error {
  override readonly name = "ManifestError";
  readonly line: number;
  readonly column: number;

  constructor(
    readonly description: string,
    position?: Position,
  ) {
    super(position?.line ? `${position.line}:${position.column}: ${description}` : description);
    this.line = position?.line ?? 0;
    this.column = position?.column ?? 0;
  }

  /** The message as `FILE:LINE:COLUMN: description`. */
  in(file: string): string {
    return `${file}:${this.line ? "" : " "}${this.message}`;
  }
}

/** Returns the value of `name`. If the name occurs more than once, the last value is returned. */
export function valueOf(manifest: Manifest, name: string): string | undefined {
  return manifest.findLast((pair) => pair[0] === name)?.[1];
}

/** Every value of `name`, in order. */
export function valuesOf(manifest: Manifest, name: string): string[] {
  return manifest.filter((pair) => pair[0] === name).map((pair) => pair[1]);
}

type OptionalValue = string | number | boolean | undefined;
type OptionalPair = readonly [name: string, value: OptionalValue];

/** Makes a manifest of the values that are not `undefined`, in the order given. */
export function present(values: readonly OptionalPair[] | Readonly<Record<string, OptionalValue>>): Manifest {
  const pairs: readonly OptionalPair[] = Array.isArray(values) ? values : Object.entries(values);
  return pairs.flatMap(([name, value]) => (value === undefined ? [] : [[name, String(value)] as const]));
}
