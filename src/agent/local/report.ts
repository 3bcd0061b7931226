import path from "node:path";
import type { OperationResult } from "../../build2/protocol/result.js";
import type { Status } from "../../build2/protocol/status.js";
import { escapeControls } from "../../platform/log/sinks.js";
import type { Observer } from "../build/operations.js";

const SHOWN_LINES = 30;

/** How one package ended. */
export interface Verdict {
  readonly package: string;
  readonly status: Status | "skipped";
  readonly seconds?: number;
  /** Why it was skipped, or the operation that failed. */
  readonly cause?: string | undefined;
  readonly log?: string;
  readonly artifact?: string | undefined;
}

export const hasPassed = ({ status }: Verdict): boolean => status === "success" || status === "warning";

const say = (line: string): void => console.error(escapeControls(line));
const shown = (file: string): string => (file.startsWith(`${process.cwd()}/`) ? path.relative(".", file) : file);

/** Progress goes to standard error, a line at a time, so that it reads the same in a terminal and in a CI log. */
export class Progress {
  private position = 0;
  private label = "";

  constructor(
    private readonly total: number,
    private readonly isVerbose: boolean,
  ) {}

  begin(specification: string): Observer {
    this.label = `[${++this.position}/${this.total}] ${specification}`;
    return { onOperation: (name) => this.note(name), onLine: this.isVerbose ? say : undefined };
  }

  note(text: string): void {
    say(`${this.label}: ${text}`);
  }

  /** Shows the end of a failed operation's log, unless all of it has been shown. */
  end({ status, cause }: Verdict, failed?: OperationResult): void {
    const lines = failed && !this.isVerbose ? failed.log.trimEnd().split("\n") : [];
    for (const line of lines.slice(-SHOWN_LINES)) say(`  | ${line}`);
    this.note(cause === undefined ? status : `${status} (${cause})`);
  }
}

export function summaryRows(verdicts: readonly Verdict[]): string[][] {
  return verdicts.map((verdict) => {
    const { status, seconds, cause, log, artifact } = verdict;
    const files = [artifact, status === "success" ? undefined : log].flatMap((file) => (file ? [shown(file)] : []));
    const time = seconds === undefined ? "" : `${seconds.toFixed(1)} s`;
    return [verdict.package, status, time, [...(cause ? [cause] : []), ...files].join(", ")];
  });
}

export function summaryLine(verdicts: readonly Verdict[]): string {
  const passed = verdicts.filter(hasPassed).length;
  const skipped = verdicts.filter(({ status }) => status === "skipped").length;
  return `${passed} built, ${verdicts.length - passed - skipped} failed, ${skipped} skipped`;
}
