import type { Manifest } from "../manifest/manifest.js";

/** The pairs that have a value, in the order given. */
export function present(values: Readonly<Record<string, string | undefined>>): Manifest {
  return Object.entries(values).flatMap(([name, value]) => (value === undefined ? [] : [[name, value] as const]));
}

/** Now, as a request manifest has it. */
export const timestamp = (): string => new Date().toISOString().replace(/\.\d+Z$/, "Z");
