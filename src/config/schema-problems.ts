import { closest, distance } from "fastest-levenshtein";
import type { z } from "zod";

type Issue = z.core.$ZodIssue;

const UNKNOWN_KEY = "unknown key";

/** A Zod error map that suggests the nearest known key for a misspelled one. */
export function suggestKey(issue: z.core.$ZodRawIssue): string | undefined {
  const [key, ...others] = issue.code === "unrecognized_keys" ? issue.keys : [];
  if (key === undefined || others.length > 0) return undefined;
  const nearest = closest(key, Object.keys((issue.inst as z.ZodObject | undefined)?.shape ?? {}));
  const isNear = nearest && distance(key, nearest) <= Math.max(2, key.length / 3);
  return isNear ? `${UNKNOWN_KEY}; did you mean '${nearest}'?` : undefined;
}

function keyName(keys: readonly PropertyKey[]): string {
  return keys
    .map((key, index) => (typeof key === "number" ? `[${key}]` : `${index ? "." : ""}${String(key)}`))
    .join("");
}

function describe(issue: Issue, prefix: readonly string[]): string[] {
  const keys = [...prefix, ...issue.path];
  if (issue.code === "unrecognized_keys") {
    const complaint = issue.message.startsWith(UNKNOWN_KEY) ? issue.message : UNKNOWN_KEY;
    return issue.keys.map((key) => `${keyName([...keys, key])}: ${complaint}`);
  }
  const message = (issue.code === "invalid_key" ? issue.issues[0]?.message : undefined) ?? issue.message;
  const plain = message.replace(/^Invalid input: /, "").replace(/^expected .*, received undefined$/, "is required");
  return [keys.length > 0 ? `${keyName(keys)}: ${plain}` : plain];
}

/** One line for each thing that a schema found wrong, each beginning with the key. */
export function problemsOf(error: z.ZodError, prefix: readonly string[] = []): string[] {
  return error.issues.flatMap((issue) => describe(issue, prefix));
}
