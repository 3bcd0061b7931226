import { readFile } from "node:fs/promises";
import { closest, distance } from "fastest-levenshtein";
import { parse, TomlError } from "smol-toml";
import type { z } from "zod";
import { messageOf } from "../errors/inspect.js";
import { UserError } from "../errors/user-error.js";

/** Reads UTF-8, or the UTF-16 that Windows tools write. Line ends become LF, since the text may hold shell scripts. */
export async function readText(file: string): Promise<string> {
  const bytes = await readFile(file).catch((error) => {
    throw new UserError(`${file}: unable to read: ${messageOf(error)}`);
  });
  const mark = bytes.subarray(0, 2).toString("hex");
  const encoding = { fffe: "utf-16le", feff: "utf-16be" }[mark] ?? "utf-8";
  try {
    return new TextDecoder(encoding, { fatal: true }).decode(bytes).replace(/\r\n?/g, "\n");
  } catch {
    throw new UserError(`${file}: not valid UTF-8`);
  }
}

/** `machine 2: recipe` for the key `recipe` of the second `[[machine]]`. */
function placeOf(keys: readonly PropertyKey[]): string {
  return keys.map((key) => (typeof key === "number" ? ` ${key + 1}` : `: ${String(key)}`)).join("");
}

function describe(issue: z.core.$ZodRawIssue): string | undefined {
  if (issue.code === "invalid_type" && issue.input === undefined) return "missing";
  if (issue.code !== "unrecognized_keys") return undefined;
  const known = Object.keys((issue.inst as z.ZodObject | undefined)?.shape ?? {});
  const suggest = (key: string): string => {
    const nearest = closest(key, known);
    return nearest && distance(key, nearest) <= Math.max(2, key.length / 3) ? `; did you mean '${nearest}'?` : "";
  };
  return issue.keys.map((key) => `unknown key '${key}'${suggest(key)}`).join(", ");
}

/** Throws a `UserError` that lists every problem, each after `origin`. */
export function validate<T>(value: unknown, origin: string, schema: z.ZodType<T>): T {
  const result = schema.safeParse(value, { error: describe });
  if (result.success) return result.data;
  throw new UserError(
    result.error.issues.map(({ path, message }) => `${origin}${placeOf(path)}: ${message}`).join("\n"),
  );
}

export function parseToml<T>(text: string, file: string, schema: z.ZodType<T>): T {
  try {
    return validate(parse(text), file, schema);
  } catch (error) {
    if (!(error instanceof TomlError)) throw error;
    throw new UserError(`${file}:${error.line}:${error.column}: ${error.message.split("\n", 1)[0]}`);
  }
}
