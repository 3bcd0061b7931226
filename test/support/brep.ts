import path from "node:path";
import { execa } from "execa";

export const PROJECT = path.resolve(import.meta.dirname, "../..");
/** `npm run soak` names a bundle of the command, which starts faster. */
export const MAIN = process.env.SOAK_MAIN ?? path.join(PROJECT, "dist/cli/main.js");

/** Runs the built `brep` command. Resolves to execa's result whatever the exit code. */
export function brep(args, options = {}) {
  return execa(process.execPath, [MAIN, ...args], { reject: false, stripFinalNewline: false, ...options });
}
