import { type Manifest, ManifestError, valueOf } from "../../manifest/manifest.js";

// The protocol's parsers use these functions, and so accept values in any order and ignore unknown ones.

/** An empty value counts as absent. */
export const optionalValue = (manifest: Manifest, name: string): string | undefined =>
  valueOf(manifest, name) || undefined;

export function requiredValue(manifest: Manifest, name: string, owner: string): string {
  const value = optionalValue(manifest, name);
  if (value === undefined) throw new ManifestError(`no ${owner} ${name} specified`);
  return value;
}

export function oneOf<const T extends string>(choices: readonly T[], value: string, what: string): T {
  const chosen = choices.find((choice) => choice === value);
  if (chosen === undefined) throw new ManifestError(`invalid ${what} '${value.slice(0, 40)}'`);
  return chosen;
}

export function optionalNumber(manifest: Manifest, name: string): number | undefined {
  const value = optionalValue(manifest, name);
  if (value !== undefined && !/^\d+$/.test(value)) throw new ManifestError(`invalid ${name}: a number is expected`);
  return value === undefined ? undefined : Number(value);
}
