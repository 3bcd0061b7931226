import { UserError } from "../platform/errors/user-error.js";
import { runProgram } from "../platform/process/run.js";

export interface Account {
  readonly name: string;
  readonly uid: number;
  readonly gid: number;
  readonly home: string;
}

/** Looks an account up with `getent`, because it may come from LDAP as well as from /etc/passwd or /etc/group. */
async function lookUp(table: "passwd" | "group", name: string): Promise<string[] | undefined> {
  const { failure, exitCode, stdout } = await runProgram("getent", [table, "--", name]);
  if (exitCode === 2) return undefined;
  if (failure) throw new UserError(`unable to look up ${name}: getent ${failure}`);
  return stdout.toString().trim().split(":");
}

/** `key` is the setting that names the user; the error for an unknown user quotes it. */
export async function findUser(nameOrId: string, key: string): Promise<Account> {
  const [name, , uid, gid, , home = "/"] = (await lookUp("passwd", nameOrId)) ?? [];
  if (name === undefined) throw new UserError(`${key}: there is no user ${nameOrId}`);
  return { name, uid: Number(uid), gid: Number(gid), home };
}

export async function findGroupId(nameOrId: string, key: string): Promise<number> {
  if (/^\d+$/.test(nameOrId)) return Number(nameOrId);
  const fields = await lookUp("group", nameOrId);
  if (!fields) throw new UserError(`${key}: there is no group ${nameOrId}`);
  return Number(fields[2]);
}
