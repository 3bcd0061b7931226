import { UserError } from "../../platform/errors/user-error.js";
import { escapeControls } from "../../platform/log/sinks.js";

/** A unit that starts with this line is ours to replace. */
export const HEADER = '# Written by "brep systemd", which replaces this file. Make changes with "systemctl edit".\n';

/** A section's lines. One that is `false` is left out. */
export type Lines = readonly (string | false)[];

export function unitText(sections: Readonly<Record<string, Lines>>): string {
  const texts = Object.entries(sections).map(([name, lines]) => `[${name}]\n${lines.filter(Boolean).join("\n")}\n`);
  return HEADER + texts.join("\n");
}

/** For a setting that takes its whole line as one value. systemd would expand a single `%`. */
export function literal(text: string): string {
  if (/\p{Cc}/u.test(text))
    throw new UserError(`a unit cannot name '${escapeControls(text)}': it has a control character`);
  return text.replaceAll("%", "%%");
}

/** For a setting that takes a list of words. */
export const words = (list: readonly string[]): string =>
  list.map((word) => literal(/^[\w./:@%+=-]+$/.test(word) ? word : `"${word.replace(/["\\]/g, "\\$&")}"`)).join(" ");

/** For `ExecStart`, where systemd also expands `$` in the arguments. */
export function commandLine(program: string, ...args: readonly string[]): string {
  // systemd refuses these characters in a program's path, but not in an argument.
  if (/["'\\$]/.test(program)) return commandLine("/usr/bin/env", program, ...args);
  return words([program, ...args.map((argument) => argument.split("$").join("$$"))]);
}
