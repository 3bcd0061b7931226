import { ManifestError, type PositionedManifest, type PositionedPair } from "../manifest/manifest.js";
import { InvalidValue, located, quote } from "./error.js";

type Read<T> = (value: string, pair: PositionedPair) => T;

/** Reads a manifest's values by name. Each value can be taken once, and errors carry its line and column. */
export class Values {
  private remaining: readonly PositionedPair[];
  private readonly names: ReadonlySet<string>;

  constructor(private readonly manifest: PositionedManifest) {
    this.remaining = manifest.pairs;
    this.names = new Set(manifest.pairs.map((pair) => pair.name));
  }

  has(...names: string[]): boolean {
    return names.some((name) => this.names.has(name));
  }

  /** Takes and reads every value that has one of these names, in the manifest's order. */
  all<T>(names: readonly string[], read: Read<T>): T[] {
    return this.take(names).map((pair) => located(pair.valueAt, () => read(pair.value, pair)));
  }

  /** Takes and reads an optional value. Throws if the manifest has more than one value with any of these names. */
  one<T>(names: string | readonly string[], read: Read<T>): T | undefined {
    const [pair, second] = this.take(typeof names === "string" ? [names] : names);
    if (pair && second) {
      const problem = second.name === pair.name ? "is given twice" : `cannot stand beside ${pair.name}`;
      throw new ManifestError(`${second.name} ${problem}`, second.nameAt);
    }
    return pair && located(pair.valueAt, () => read(pair.value, pair));
  }

  forbid(names: readonly string[], where: string): void {
    const [pair] = this.take(names);
    if (pair) throw new ManifestError(`${pair.name} is not allowed ${where}`, pair.nameAt);
  }

  /** Passes each remaining value to `read`, and takes those for which it returns true. */
  others(read: (pair: PositionedPair) => boolean): void {
    this.remaining = this.remaining.filter((pair) => !located(pair.valueAt, () => read(pair)));
  }

  refuseUnknown(what: string): void {
    const [pair] = this.remaining;
    if (pair) throw new ManifestError(`unknown name ${quote(pair.name)} in ${what}`, pair.nameAt);
  }

  missing(what: string): never {
    throw new ManifestError(`no ${what} specified`, this.manifest.end);
  }

  private take(names: readonly string[]): PositionedPair[] {
    if (!this.has(...names)) return [];
    const taken = this.remaining.filter((pair) => names.includes(pair.name));
    this.remaining = this.remaining.filter((pair) => !names.includes(pair.name));
    return taken;
  }
}

export function nonEmpty(value: string, { name }: PositionedPair): string {
  if (!value) throw new InvalidValue(`empty ${name}`);
  return value;
}

export function readSha256sum(value: string): string {
  if (!/^[0-9a-f]{64}$/.test(value)) throw new InvalidValue("a sha256sum is 64 lower-case hexadecimal digits");
  return value;
}

export function relativePath(value: string, pair: PositionedPair): string {
  if (value.startsWith("/")) throw new InvalidValue(`${pair.name} is an absolute path`);
  return nonEmpty(value, pair);
}
