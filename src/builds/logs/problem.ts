import type { BuildLogs, ResultInfo } from "../queries/types.js";
import { type Excerpt, excerptOf, type Severity } from "./excerpt.js";

/** The operation that caused a build's result. */
interface Culprit {
  readonly operation: string;
  readonly severity: Severity;
}

/** The log line that explains a result. On the log's page, its anchor is `#first-error` or `#first-warning`. */
export interface BuildProblem extends Culprit {
  /** The line's number in the operation's log. */
  readonly line: number;
  readonly text: string;
  /** It is false for the last line of a failed log that has no recognizable error. */
  readonly recognized: boolean;
  /** The place that the line names, with the path as the tool wrote it. */
  readonly source: { readonly file: string; readonly line: number; readonly column: number | undefined } | undefined;
}

/** Matches `FILE:LINE[:COLUMN]: ` and MSVC's `FILE(LINE[,COLUMN]): `. */
const PLACE = /^\s*((?:[A-Za-z]:)?[^:\s][^:]*?)(?::(\d{1,9})(?::(\d{1,9}))?|\((\d{1,9})(?:,(\d{1,9}))?\) ?): /;

function sourceIn(text: string): BuildProblem["source"] {
  const [, file, line, column, msvcLine, msvcColumn] = PLACE.exec(text) ?? [];
  if (file === undefined) return undefined;
  return { file, line: Number(line ?? msvcLine), column: Number(column ?? msvcColumn) || undefined };
}

/** Finds the first operation that failed, or else the first that warned. */
export function culpritOf(operations: ResultInfo["operations"]): Culprit | undefined {
  const failed = operations.find(({ status }) => ["error", "abort", "abnormal"].includes(status));
  const culprit = failed ?? operations.find(({ status }) => status === "warning");
  return culprit && { operation: culprit.name, severity: failed ? "error" : "warning" };
}

export function problemIn({ found, lines }: Excerpt, culprit: Culprit): BuildProblem | undefined {
  const line = found ?? (culprit.severity === "error" ? lines.findLast(({ text }) => text.trim()) : undefined);
  if (!line) return undefined;
  const { number, text } = line;
  return { ...culprit, line: number, text, recognized: found !== undefined, source: found && sourceIn(text) };
}

/** Finds a build's first error or warning. `logs` must have been loaded with all operations. */
export async function problemOf(logs: BuildLogs): Promise<BuildProblem | undefined> {
  const culprit = culpritOf(logs.build.result.operations);
  return culprit && problemIn(await excerptOf(logs.read(culprit.operation), culprit.severity), culprit);
}
