import { hasCode } from "../../fsops/system-error.js";
import { UserError } from "../../platform/errors/user-error.js";

/** Runs `collect`. If the build left unreadable files, the error becomes a `UserError`, which the client may see. */
export async function withCollectErrors<Value>(what: string, collect: () => Promise<Value>): Promise<Value> {
  try {
    return await collect();
  } catch (error) {
    if (error instanceof UserError) throw new UserError(`unable to collect ${what}: ${error.message}`);
    if (hasCode(error, "EACCES")) throw new UserError(`unable to collect ${what}: one of them is not readable`);
    if (hasCode(error, "ENAMETOOLONG")) throw new UserError(`unable to collect ${what}: a path is too long`);
    throw error;
  }
}
