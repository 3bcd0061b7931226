import { runProgram } from "../../platform/process/run.js";

/** git 2.37 added `http.curloptResolve`. An older git would ignore the checked addresses and resolve hosts itself. */
const OLDEST = { major: 2, minor: 37 };

/** Says why the installed git cannot enforce an allow-list, or returns `undefined` if it can. */
export async function gitProblem(signal?: AbortSignal): Promise<string | undefined> {
  const { stdout } = await runProgram("git", ["version"], { cwd: "/", signal });
  signal?.throwIfAborted();
  const [found, major, minor] = /(\d+)\.(\d+)/.exec(stdout.toString()) ?? [];
  if ((Number(major) - OLDEST.major || Number(minor) - OLDEST.minor) >= 0 && found) return undefined;
  return `git ${OLDEST.major}.${OLDEST.minor} or later is needed, but ${found ? `${found} is` : "none is"} installed`;
}
