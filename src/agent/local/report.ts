import path from "node:path";
import type { OperationResult } from "../../build2/protocol/result.js";
import type { Status } from "../../build2/protocol/status.js";
import { escapeControls } from "../../platform/log/sinks.js";
import type { BuildObserver } from "../build/operations.js";

const SHOWN_LINES = 30;

/** The result of building one package with `brep build`. */
export interface PackageResult {
  readonly package: string;
  readonly status: Status | "skipped";
  readonly seconds?: number;
  /** Why the package was skipped, or which operation failed. */
  readonly cause?: string | undefined;
  readonly log?: string;
  readonly artifact?: string | undefined;
}

export const hasPassed = ({ status }: PackageResult): boolean => status === "success" || status === "warning";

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

  begin(specification: string): BuildObserver {
    this.label = `[${++this.position}/${this.total}] ${specification}`;
    return { onOperation: (name) => this.note(name), onLine: this.isVerbose ? say : undefined };
  }

  note(text: string): void {
    say(`${this.label}: ${text}`);
  }

  /** Prints a package's result, after the end of its failed log unless `--verbose` has shown that already. */
  end({ status, cause }: PackageResult, failed?: OperationResult): void {
    const lines = failed && !this.isVerbose ? failed.log.trimEnd().split("\n") : [];
    for (const line of lines.slice(-SHOWN_LINES)) say(`  | ${line}`);
    this.note(cause === undefined ? status : `${status} (${cause})`);
  }
}

export function summaryRows(results: readonly PackageResult[]): string[][] {
  return results.map((result) => {
    const { status, seconds, cause, log, artifact } = result;
    const files = [artifact, status === "success" ? undefined : log].flatMap((file) => (file ? [shown(file)] : []));
    const time = seconds === undefined ? "" : `${seconds.toFixed(1)} s`;
    return [result.package, status, time, [...(cause ? [cause] : []), ...files].join(", ")];
  });
}

export function summaryLine(results: readonly PackageResult[]): string {
  const passed = results.filter(hasPassed).length;
  const skipped = results.filter(({ status }) => status === "skipped").length;
  return `${passed} built, ${results.length - passed - skipped} failed, ${skipped} skipped`;
}
