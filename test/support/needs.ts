import { findProgram } from "../../src/platform/process/find-program.js";

/**
 * Skips the test, saying why, unless these programs are on PATH. CI counts a skip as a failure, except for the
 * build2 tools (`b`, `bpkg`, `bdep`).
 */
export function needs(context, ...programs) {
  const missing = programs.filter((program) => !findProgram(program));
  context.skip(missing.length > 0, `needs ${missing.join(", ")} on PATH`);
}
