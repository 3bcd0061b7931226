import { execFile } from "node:child_process";

/** `http.curloptResolve` came with this version. An older git would ignore it and look the host up again. */
const OLDEST = { major: 2, minor: 37 };

/** Why the installed git cannot be held to an allow-list; `undefined` if it can. */
export async function gitProblem(signal?: AbortSignal): Promise<string | undefined> {
  // The server's start asks this, and `Git` takes much longer to load than git to answer.
  const output = await new Promise<string>((resolve) => {
    execFile("git", ["version"], { cwd: "/", signal }, (_error, stdout) => resolve(stdout));
  });
  signal?.throwIfAborted();
  const [found, major, minor] = /(\d+)\.(\d+)/.exec(output) ?? [];
  if ((Number(major) - OLDEST.major || Number(minor) - OLDEST.minor) >= 0 && found) return undefined;
  return `git ${OLDEST.major}.${OLDEST.minor} or later is needed, but ${found ? `${found} is` : "none is"} installed`;
}
