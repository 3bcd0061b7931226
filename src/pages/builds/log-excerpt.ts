import { stripVTControlCharacters } from "node:util";

export type Severity = "error" | "warning";

/** A line of a log, counted from 1, or a run of lines that the page leaves out. */
export type ExcerptLine =
  | { readonly number: number; readonly text: string; readonly severity: Severity | undefined }
  | { readonly omitted: number };

export interface Finding {
  readonly line: number;
  readonly text: string;
}

// A 50 MB log would stall a browser, so a long one shows its start, its end, and the lines around the finding.
const START_LINES = 300;
const END_LINES = 700;
const LINES_AROUND = 200;
const LONGEST_LINE = 2000;

// How build2, GCC, Clang, MSVC and the linkers start a diagnostic. `-Werror` and `error.cxx` are not one.
const DIAGNOSTICS: Readonly<Record<Severity, RegExp>> = {
  error: /(?:^|: )(?:(?:fatal |internal compiler )?error(?: [A-Z]{1,3}\d{3,5})?:|undefined reference to )/m,
  warning: /(?:^|: )warning(?: [A-Z]{1,3}\d{3,5})?:/m,
};

function* linesOf(log: string): Generator<[start: number, end: number]> {
  for (let start = 0; start < log.length; ) {
    const newline = log.indexOf("\n", start);
    const end = newline < 0 ? log.length : newline;
    yield [start, end];
    start = end + 1;
  }
}

function shown(log: string, start: number, end: number): string {
  const text = log.slice(start, Math.min(end, start + LONGEST_LINE)).replace(/\r$/, "");
  return end - start > LONGEST_LINE ? `${text}…` : text;
}

export function withoutColours(log: string): string {
  return log.includes("\x1b") ? stripVTControlCharacters(log) : log;
}

/** The first line of `log` that reports a diagnostic of this severity. */
export function firstDiagnostic(log: string, severity: Severity): Finding | undefined {
  const at = log.search(DIAGNOSTICS[severity]);
  if (at < 0) return undefined;
  let line = 0;
  for (const [start, end] of linesOf(log)) {
    line += 1;
    if (at < end) return { line, text: shown(log, start, end) };
  }
  return undefined;
}

/** The lines to show of `log`, which always include the line `focus`. */
export function excerptOf(log: string, focus = 0): ExcerptLine[] {
  let count = 0;
  for (const _ of linesOf(log)) count += 1;
  const excerpt: ExcerptLine[] = [];
  let number = 0;
  let lastShown = 0;
  for (const [start, end] of linesOf(log)) {
    number += 1;
    if (number > START_LINES && number <= count - END_LINES && Math.abs(number - focus) > LINES_AROUND) continue;
    if (number > lastShown + 1) excerpt.push({ omitted: number - lastShown - 1 });
    const text = shown(log, start, end);
    const severity = (["error", "warning"] as const).find((kind) => DIAGNOSTICS[kind].test(text));
    excerpt.push({ number, text, severity });
    lastShown = number;
  }
  return excerpt;
}
