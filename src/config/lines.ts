import { isUtf8 } from "node:buffer";
import { readFileSync, realpathSync } from "node:fs";
import path from "node:path";
import { messageOf } from "../platform/errors/message.js";
import type { Problem } from "./problem.js";

/** One `name value` of a configuration file. */
export interface Setting {
  readonly name: string;
  readonly value: string;
  readonly place: string;
  /** The directory against which relative paths in the value are resolved. */
  readonly directory: string;
}

interface Line {
  readonly text: string;
  readonly number: number;
}

const QUOTES = ['"', "'"];

function decode(content: Buffer): string {
  // Windows PowerShell's redirection writes UTF-16.
  if (content[0] === 0xff && content[1] === 0xfe) return new TextDecoder("utf-16le").decode(content);
  if (content[0] === 0xfe && content[1] === 0xff) return new TextDecoder("utf-16be").decode(content);
  return content.toString();
}

function significantLines(text: string): Line[] {
  return text
    .split(text.includes("\n") ? "\n" : "\r")
    .map((line, index) => ({ text: line.trim(), number: index + 1 }))
    .filter((line) => line.text !== "" && !line.text.startsWith("#") && line.text !== "--");
}

/** Removes the quotes around a value. Returns `undefined` if only one end has a quote. */
function unquote(value: string): string | undefined {
  const [first = "", last = ""] = [value[0], value.at(-1)];
  if (!QUOTES.includes(first) && !QUOTES.includes(last)) return value;
  return value.length > 1 && first === last ? value.slice(1, -1) : undefined;
}

/**
 * Reads a file and those that it includes with `conf`. A value may stand on the line after its name, and `isOption`
 * tells such a value from the next option.
 */
export function readSettings(top: string, isOption: (name: string) => boolean): (Setting | Problem)[] {
  const error = (place: string, message: string): Problem => ({ severity: "error", place, message });

  function* read(file: string, includedAt: string, including: readonly string[]): Generator<Setting | Problem> {
    let content: Buffer;
    let identity: string;
    try {
      content = readFileSync(file);
      identity = including.length > 0 || !file.startsWith("/dev/") ? realpathSync(file) : file;
    } catch (cause) {
      return yield error(includedAt, `unable to read the configuration: ${messageOf(cause)}`);
    }
    if (including.includes(identity)) return yield error(includedAt, `${file} includes itself`);

    const directory = path.dirname(path.resolve(file));
    const pending = significantLines(decode(content)).reverse();
    for (let line = pending.pop(); line; line = pending.pop()) {
      const place = `${file}:${line.number}`;
      const [name = ""] = line.text.split(/\s/, 1);
      const next = pending.at(-1)?.text ?? "";
      const continues = name === line.text && isOption(name) && /^\S+$/.test(next) && !isOption(next);
      const written = continues ? (pending.pop()?.text ?? "") : line.text.slice(name.length).trim();
      // Quotes are not checked for an unknown option, so that the caller reports the unknown name instead.
      const value = isOption(name) ? unquote(written) : written;

      if (line.text.includes("\ufffd") && !isUtf8(content)) yield error(place, "the line is not valid UTF-8");
      else if (line.text.includes("\0")) yield error(place, "the line holds a NUL character");
      else if (written === "" && isOption(name)) yield error(place, `${name} needs a value; "" is the empty one`);
      else if (value === undefined) yield error(place, `${name}: a quote at one end only; quote the whole value`);
      else if (name === "conf") yield* read(path.resolve(directory, value), place, [...including, identity]);
      else yield { name, value, place, directory };
    }
  }

  return [...read(top, top, [])];
}
