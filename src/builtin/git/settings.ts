import path from "node:path";
import { runProgram } from "../../platform/process/run.js";

export const SETTINGS_FILE = "submit.config.bash";
const TIMEOUT_SECONDS = 30;

/** This script prints the owners directory and then each section's name and directory, each followed by NUL. */
const READER = `
set -e
owners=
declare -A sections=()
source ./${SETTINGS_FILE} >&2
printf '%s\\0' "$owners"
for name in "\${!sections[@]}"; do printf '%s\\0' "$name" "\${sections[$name]}"; done
`;

/** The contents of `submit.config.bash`. Directories are relative to the repository's root. */
export interface SubmitConfig {
  /** Maps the section name in a submission, or `*` for any other, to the section's directory. */
  readonly sections: ReadonlyMap<string, string>;
  /** The directory of the owner manifests. If it is unset, ownership is not checked. */
  readonly owners: string | undefined;
}

function subdirectory(file: string, value: string): string {
  // With DOS line ends, `owners` would end in a CR and name an empty directory, so anyone could claim any name.
  if (/\p{Cc}/u.test(value)) {
    throw new Error(`${file}: ${JSON.stringify(value)} holds a control character; save the file with Unix line ends`);
  }
  const directory = path.join(".", value, ".");
  if (/^(\.\.|\.git)(\/|$)/i.test(directory)) throw new Error(`${file}: '${value}' is outside the working tree`);
  return directory;
}

/** Reads `submit.config.bash` by running it in bash, because the file may use any feature of that language. */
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
