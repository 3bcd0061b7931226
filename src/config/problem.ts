import { UserError } from "../platform/errors/user-error.js";
import { escapeControls } from "../platform/log/sinks.js";

export interface Problem {
  readonly severity: "error" | "warning";
  /** `FILE:LINE`, or only `FILE` if no single line is at fault. */
  readonly place: string;
  readonly message: string;
}

export const isError = ({ severity }: Problem): boolean => severity === "error";

export const describeProblem = ({ place, severity, message }: Problem): string =>
  escapeControls(`${place}: ${severity}: ${message}`);

/** Throws one error that lists every error among `problems`. */
export function rejectErrors(problems: readonly Problem[]): void {
  const errors = problems.filter(isError);
  if (errors.length > 0) throw new UserError(errors.map(describeProblem).join("\n"));
}
