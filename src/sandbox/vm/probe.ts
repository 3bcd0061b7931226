import { SandboxError } from "../options.js";
import { BootFiles } from "./boot-files.js";
import { findQemu } from "./qemu.js";

/** Says what this machine lacks for a guest with its own kernel, or returns `undefined` if it has all of that. */
export function whyNoGuest(): string | undefined {
  try {
    findQemu();
    new BootFiles(undefined, undefined, []);
    return undefined;
  } catch (error) {
    if (!(error instanceof SandboxError)) throw error;
    return error.message;
  }
}
