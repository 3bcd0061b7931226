import { isUtf8 } from "node:buffer";
import type { Position } from "./manifest.js";

/**
 * The characters that a manifest may not hold, by the kind that error messages name; the first matching kind is used.
 * They are listed explicitly because build2 uses a fixed table from Unicode 12, which `\p{…}` would not match.
 */
const FORBIDDEN = {
  control: String.raw`\0-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f`,
  format:
    String.raw`\xad\u0600-\u0605\u061c\u06dd\u070f\u08e2\u180e\u200b-\u200f\u202a-\u202e\u2060-\u2064\u2066-\u206f` +
    String.raw`\ufeff\ufff9-\ufffb\u{110bd}\u{110cd}\u{13430}-\u{13438}\u{1bca0}-\u{1bca3}\u{1d173}-\u{1d17a}` +
    String.raw`\u{e0001}\u{e0020}-\u{e007f}`,
  surrogate: String.raw`\ud800-\udfff`,
  noncharacter: String.raw`\ufdd0-\ufdef${Array.from({ length: 17 }, (_, plane) => lastTwoOf(plane)).join("")}`,
  "private-use": String.raw`\ue000-\uf8ff\u{f0000}-\u{10fffd}`,
  reserved: String.raw`\u{30000}-\u{e00ff}\u{e01f0}-\u{efffd}`,
};

function lastTwoOf(plane: number): string {
  return `\\u{${plane.toString(16)}fffe}\\u{${plane.toString(16)}ffff}`;
}

const KINDS = Object.entries(FORBIDDEN).map(([kind, set]) => ({ kind, pattern: new RegExp(`[${set}]`, "u") }));
const ANY_FORBIDDEN = new RegExp(`[${Object.values(FORBIDDEN).join("")}]`, "gu");
const BEYOND_PLAIN_ASCII = /[^\t\n\r -~]/;

/**
 * An input up to its first forbidden character or invalid byte. `problem` describes that character, if there is one.
 */
interface CheckedText {
  readonly text: string;
  readonly problem?: string;
}

export function checkText(input: string | Uint8Array): CheckedText {
  const decoded: CheckedText = typeof input === "string" ? { text: input } : decode(input);
  const index = BEYOND_PLAIN_ASCII.test(decoded.text) ? decoded.text.search(ANY_FORBIDDEN) : -1;
  if (index === -1) return decoded;
  return { text: decoded.text.slice(0, index), problem: describe(decoded.text.codePointAt(index) ?? 0) };
}

/** Why `input` is not UTF-8 made of graphic characters, tab, CR and LF; `undefined` if it is. */
export function textProblem(input: string | Uint8Array): string | undefined {
  return checkText(input).problem;
}

/** Why `name` cannot name a manifest value; `undefined` if it can. */
export function nameProblem(name: string): string | undefined {
  if (name === "") return "empty name";
  if (name.startsWith("#")) return "name starts with '#'";
  const problem = textProblem(name);
  if (problem) return `invalid name: ${problem}`;
  if (/[ \t\r\n]/.test(name)) return "name contains whitespace";
  return name.includes(":") ? "name contains ':'" : undefined;
}

/**
 * Makes any text, such as a program's output, valid as a manifest value, by replacing forbidden characters with U+FFFD.
 */
export function toGraphic(input: string | Uint8Array): string {
  const text = typeof input === "string" ? input : asBuffer(input).toString();
  return text.replace(ANY_FORBIDDEN, "\ufffd");
}

function describe(codePoint: number): string {
  const character = String.fromCodePoint(codePoint);
  const kind = KINDS.find(({ pattern }) => pattern.test(character))?.kind;
  return `invalid Unicode codepoint (${kind}) U+${hex(codePoint, 4)}`;
}

function decode(input: Uint8Array): CheckedText {
  const bytes = asBuffer(input);
  const text = bytes.toString();
  if (isUtf8(bytes)) return { text };
  // UTF-16 gets a message of its own, because Windows PowerShell writes files in it by default.
  if (/^(fffe|feff)$/.test(bytes.toString("hex", 0, 2))) return { text: "", problem: "UTF-16 text: save it as UTF-8" };

  // The decoder turns invalid bytes into U+FFFD. To find the first of them, skip each U+FFFD that was really in the
  // input.
  let index = text.indexOf("\ufffd");
  let offset = Buffer.byteLength(text.slice(0, index));
  while (bytes[offset] === 0xef && bytes[offset + 1] === 0xbf && bytes[offset + 2] === 0xbd) {
    const next = text.indexOf("\ufffd", index + 1);
    offset += Buffer.byteLength(text.slice(index, next));
    index = next;
  }
  return {
    text: text.slice(0, index),
    problem: `invalid UTF-8 sequence starting with byte 0x${hex(bytes[offset] ?? 0, 2)}`,
  };
}

function asBuffer(bytes: Uint8Array): Buffer {
  return Buffer.from(bytes.buffer, bytes.byteOffset, bytes.byteLength);
}

function hex(value: number, width: number): string {
  return value.toString(16).toUpperCase().padStart(width, "0");
}

export function isBlank(character: string | undefined): boolean {
  return character === " " || character === "\t";
}

/** Cuts spaces and tabs off the end. `trimEnd` cuts more kinds, and `/[ \t]+$/` takes quadratic time. */
export function trimBlanksEnd(text: string): string {
  let end = text.length;
  while (isBlank(text[end - 1])) end--;
  return text.slice(0, end);
}

export function countCodePoints(text: string, start = 0, end = text.length): number {
  let count = 0;
  for (let index = start; index < end; index++) if ((text.charCodeAt(index) & 0xfc00) !== 0xdc00) count++;
  return count;
}

/** Returns the line and column of the character that would follow `text`. */
export function positionAfter(text: string): Position {
  const lines = text.split("\n");
  return { line: lines.length, column: countCodePoints(lines.at(-1) ?? "") + 1 };
}
