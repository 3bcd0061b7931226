import { hasCode } from "../../fsops/system-error.js";
import { UserError } from "../../platform/errors/user-error.js";

/**
 * Collects a build's files in the time that it has left, and resolves to `undefined` if that is too short.
 * If the build left unreadable files, the error becomes a `UserError`, which the client may see.
 */
export async function collectInTime<Value>(
  what: string,
  milliseconds: number,
  cancelled: AbortSignal,
  collect: (signal: AbortSignal) => Promise<Value>,
): Promise<Value | undefined> {
  const late = new AbortController();
  const timer = setTimeout(() => late.abort(), milliseconds);
  try {
    return await collect(AbortSignal.any([cancelled, late.signal]));
  } catch (error) {
    if (late.signal.aborted) return undefined;
    if (error instanceof UserError) throw new UserError(`unable to collect ${what}: ${error.message}`);
    if (hasCode(error, "EACCES")) throw new UserError(`unable to collect ${what}: one of them is not readable`);
    if (hasCode(error, "ENAMETOOLONG")) throw new UserError(`unable to collect ${what}: a path is too long`);
    throw error;
  } finally {
    clearTimeout(timer);
  }
}
