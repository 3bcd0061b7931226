import path from "node:path";
import { runProgram } from "../../platform/process/run.js";

export const SETTINGS_FILE = "submit.config.bash";
const TIMEOUT_SECONDS = 30;

/** Prints the owners directory, then each section's name and directory, all ended by NUL. */
const READER = `
set -e
owners=
declare -A sections=()
source ./${SETTINGS_FILE} >&2
printf '%s\\0' "$owners"
for name in "\${!sections[@]}"; do printf '%s\\0' "$name" "\${sections[$name]}"; done
`;

/** Directories are relative to the repository's root. */
export interface SubmitConfig {
  /** By the name that a submission gives, or `*`. */
  readonly sections: ReadonlyMap<string, string>;
  /** Unset: names have no owners. */
  readonly owners: string | undefined;
}

function subdirectory(file: string, value: string): string {
  // With DOS line ends, `owners` would name a new directory, and every name would be free to take.
  if (/\p{Cc}/u.test(value)) {
    throw new Error(`${file}: ${JSON.stringify(value)} holds a control character; save the file with Unix line ends`);
  }
  const directory = path.join(".", value, ".");
  if (/^(\.\.|\.git)(\/|$)/i.test(directory)) throw new Error(`${file}: '${value}' is outside the working tree`);
  return directory;
}

/** The file is a bash fragment, and whoever wrote it may have used all of bash. So bash reads it. */
export async function readSettings(repository: string, signal: AbortSignal): Promise<SubmitConfig> {
  const file = path.join(repository, SETTINGS_FILE);
  const options = { cwd: repository, env: { sections: undefined }, timeoutSeconds: TIMEOUT_SECONDS, signal };
  const { failure, stdout, stderr } = await runProgram("bash", ["--norc", "-c", READER], options);
  if (failure) throw new Error(`${file}: bash ${failure}: ${stderr.trim()}`);
  if (stdout.length === 0) throw new Error(`${file}: it exits, but must run to its end`);

  const [owners, ...words] = stdout.toString().split("\0");
  const sections = new Map<string, string>();
  while (words.length > 1) {
    const [name = "", directory] = words.splice(0, 2);
    if (directory) sections.set(name, subdirectory(file, directory));
  }
  return { sections, owners: owners ? subdirectory(file, owners) : undefined };
}

export const isInside = (directory: string, file: string): boolean =>
  directory === "." || file.startsWith(`${directory}/`);
