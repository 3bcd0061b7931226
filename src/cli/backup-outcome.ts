import { UserError } from "../platform/errors/user-error.js";
import { escapeControls } from "../platform/log/sinks.js";

/** Aborts at the first SIGINT or SIGTERM, so that the command can clean up. A second one ends the process. */
export function interruption(): AbortSignal {
  const controller = new AbortController();
  for (const name of ["SIGINT", "SIGTERM"]) process.once(name, () => controller.abort(new UserError("interrupted")));
  return controller.signal;
}

/** Reports a finished backup or restore. The exit status is 2 if the site has problems, since 1 means no result. */
export function reportOutcome(done: string, problems: readonly string[]): void {
  for (const problem of problems) console.error(escapeControls(problem));
  if (problems.length > 0) process.exitCode = 2;
  console.log(problems.length > 0 ? `${done}, but the site has the problems above` : done);
}
