import { isUtf8 } from "node:buffer";
import { readFileSync } from "node:fs";
import { parse, TomlError } from "smol-toml";
import type { z } from "zod";
import { messageOf } from "../platform/errors/message.js";
import { UserError } from "../platform/errors/user-error.js";
import { problemsOf, suggestKey } from "./schema-problems.js";

/** Reads a TOML file and converts its line ends to LF, since a CR would break the shell scripts in it. */
export function readTomlText(file: string): string {
  let bytes: Buffer;
  try {
    bytes = readFileSync(file);
  } catch (error) {
    throw new UserError(`unable to read ${file}: ${messageOf(error)}`);
  }
  if (!isUtf8(bytes) || bytes.includes(0)) throw new UserError(`${file}: a TOML file must be saved as UTF-8`);
  return bytes
    .toString()
    .replace(/^\uFEFF/, "")
    .replace(/\r\n?/g, "\n");
}

export function readToml(file: string, text = readTomlText(file)): Record<string, unknown> {
  try {
    return parse(text);
  } catch (error) {
    if (!(error instanceof TomlError)) throw error;
    // The rest of the message quotes the file, which may hold tokens.
    throw new UserError(`${file}:${error.line}:${error.column}: ${error.message.split("\n")[0]}`);
  }
}

/** Checks a file's content, or its table `section`, and reports every problem at once. */
export function checkToml<Shape>(file: string, schema: z.ZodType<Shape>, content: unknown, section?: string): Shape {
  const parsed = schema.safeParse(content, { error: suggestKey });
  if (parsed.success) return parsed.data;
  const problems = problemsOf(parsed.error, section === undefined ? [] : [section]);
  throw new UserError(problems.map((problem) => `${file}: ${problem}`).join("\n"));
}
