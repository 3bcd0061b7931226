import { readableText } from "../../platform/log/readable-text.js";
import { linesOf } from "./lines.js";

export type Severity = "error" | "warning";

export interface LogLine {
  /** Lines are numbered from 1. */
  readonly number: number;
  readonly text: string;
  readonly severity: Severity | undefined;
}

export interface Excerpt {
  /** The lines to show, in order. A jump in their numbers marks lines that were left out. */
  readonly lines: readonly LogLine[];
  /** The first line with the severity that was looked for. */
  readonly found: LogLine | undefined;
}

// A 50 MB log would stall a browser, so a long one shows its start, its end, and the lines around what was found.
const START_LINES = 300;
const END_LINES = 700;
const LINES_AROUND = 200;
const LONGEST_LINE = 2000;

// These match the diagnostics of build2, GCC, Clang, MSVC and the linkers, but not `-Werror` or `error.cxx`.
const ERROR = /(?:^|: )(?:(?:fatal |internal compiler )?error(?: [A-Z]{1,3}\d{3,5})?:|undefined reference to )/;
const WARNING = /(?:^|: )warning(?: [A-Z]{1,3}\d{3,5})?:/;

function lineOf(number: number, written: string): LogLine {
  const text = written.slice(0, LONGEST_LINE);
  const severity = ERROR.test(text) ? "error" : WARNING.test(text) ? "warning" : undefined;
  return { number, text: written.length > LONGEST_LINE ? `${text}…` : text, severity };
}

/** Picks the lines of a log to show. It reads the log once, in constant memory. */
export async function excerptOf(log: AsyncIterable<Buffer>, lookFor: Severity | undefined): Promise<Excerpt> {
  const kept: LogLine[] = [];
  let passed: LogLine[] = [];
  let keepUntil = START_LINES;
  let found: LogLine | undefined;
  let number = 0;
  for await (const batch of linesOf(readableText(log), LONGEST_LINE + 1)) {
    for (const written of batch) {
      const line = lineOf(++number, written);
      if (!found && lookFor && line.severity === lookFor) {
        found = line;
        kept.push(...passed.splice(0).slice(-LINES_AROUND));
        keepUntil = Math.max(keepUntil, number + LINES_AROUND);
      }
      (number <= keepUntil ? kept : passed).push(line);
      if (passed.length > 2 * END_LINES) passed = passed.slice(-END_LINES);
    }
  }
  return { lines: [...kept, ...passed.slice(-END_LINES)], found };
}
