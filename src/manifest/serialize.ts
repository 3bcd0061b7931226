import { type Manifest, ManifestError } from "./manifest.js";
import { countCodePoints, isBlank, nameProblem, textProblem } from "./text.js";

export interface SerializeOptions {
  /** Turns line wrapping off, for text that people read and copy from, such as email. */
  readonly longLines?: boolean;
}

/** A wrapped line has 77 characters and a backslash; the last line of a value may use all 78. */
const WIDTH = 78;
/** Lines are never wrapped before this column. */
const FIRST_BREAK_COLUMN = 58;
/** A value that would start further right than this goes on lines of its own. */
const LAST_VALUE_COLUMN = 39;

/** Writes a manifest byte for byte as build2 does. Throws `ManifestError` for a name or value it cannot hold. */
export function serializeManifest(manifest: Manifest, options: SerializeOptions = {}): string {
  return `: 1\n${serializePairs(manifest, options)}`;
}

/** Writes a list of manifests; an empty list is an empty text. */
export function serializeManifestList(manifests: readonly Manifest[], options: SerializeOptions = {}): string {
  return manifests.map((manifest, index) => (index ? ":\n" : ": 1\n") + serializePairs(manifest, options)).join("");
}

/** The lines of a manifest without the one that starts it (`: 1` for the first of a list, `:` for the others). */
export function serializePairs(manifest: Manifest, { longLines = false }: SerializeOptions = {}): string {
  return manifest.map(([name, value]) => serializePair(name, value, longLines)).join("");
}

function serializePair(name: string, value: string, longLines: boolean): string {
  const badName = nameProblem(name);
  if (badName) throw new ManifestError(badName);
  if (value === "") return `${name}:\n`;
  const badValue = textProblem(value);
  if (badValue) throw new ManifestError(`invalid value of ${name}: ${badValue}`);

  const column = countCodePoints(name) + ": ".length;
  if (column <= LAST_VALUE_COLUMN && !isBlank(value[0]) && !isBlank(value.at(-1)) && !/[\r\n]/.test(value))
    return `${name}: ${serializeLine(value, column, longLines)}\n`;

  const lines = value.includes("\r") ? value.split(/\r\n?|\n/) : value.split("\n");
  return `${name}:\\\n${lines.map((line) => serializeLine(line, 0, longLines)).join("\n")}\n\\\n`;
}

function serializeLine(line: string, column: number, longLines: boolean): string {
  const text = longLines || column + line.length <= FIRST_BREAK_COLUMN ? line : wrap(line, column);
  return line.endsWith("\\") ? `${text}\\` : text;
}

function wrap(line: string, firstColumn: number): string {
  let wrapped = "";
  let start = 0;
  for (let index = 0, column = firstColumn; index < line.length; column++) {
    if (column >= FIRST_BREAK_COLUMN && breaksBefore(line, index, column)) {
      wrapped += `${line.slice(start, index)}\\\n`;
      start = index;
      column = 0;
    }
    index += (line.charCodeAt(index) & 0xfc00) === 0xd800 ? 2 : 1;
  }
  return wrapped + line.slice(start);
}

function breaksBefore(line: string, index: number, column: number): boolean {
  // A line cannot be wrapped after a backslash, because the added one would make `\\`, an escaped backslash.
  if (line[index - 1] === "\\") return false;
  const isLastByte = index === line.length - 1 && line.charCodeAt(index) < 0x80;
  if (column >= (isLastByte ? WIDTH : WIDTH - 1)) return true;
  return isBlank(line[index]) && !nextWordFits(line, index, column);
}

/**
 * Whether the word after a blank fits on the line. Like build2, it counts the word in bytes but columns in code points.
 */
function nextWordFits(line: string, blank: number, column: number): boolean {
  let reach = column + 1;
  let index = blank + 1;
  for (; index < line.length && !isBlank(line[index]) && reach <= WIDTH; index++) {
    const unit = line.charCodeAt(index);
    reach += unit < 0x80 ? 1 : unit < 0x800 || (unit & 0xf800) === 0xd800 ? 2 : 3;
  }
  return reach <= (index === line.length ? WIDTH : WIDTH - 1);
}
