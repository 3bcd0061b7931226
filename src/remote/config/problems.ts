import type { z } from "zod";

type Issue = z.core.$ZodIssue;

function keyName(keys: readonly PropertyKey[]): string {
  return keys
    .map((key, index) => (typeof key === "number" ? `[${key}]` : `${index ? "." : ""}${String(key)}`))
    .join("");
}

function describe(issue: Issue, prefix: readonly string[]): string[] {
  const keys = [...prefix, ...issue.path];
  if (issue.code === "unrecognized_keys") return issue.keys.map((key) => `${keyName([...keys, key])}: unknown key`);
  const message = (issue.code === "invalid_key" ? issue.issues[0]?.message : undefined) ?? issue.message;
  const plain = message.replace(/^Invalid input: /, "").replace(/^expected .*, received undefined$/, "is required");
  return [keys.length > 0 ? `${keyName(keys)}: ${plain}` : plain];
}

/** One line for each thing that a schema found wrong, each beginning with the key. */
export function problemsOf(error: z.ZodError, prefix: readonly string[] = []): string[] {
  return error.issues.flatMap((issue) => describe(issue, prefix));
}
