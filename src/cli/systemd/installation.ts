import { spawnSync } from "node:child_process";
import { existsSync, statSync } from "node:fs";
import { shellWord } from "../../platform/process/shell-word.js";
import { BREP, outermost } from "./service.js";

/** The units that run as one user, and what they need before they can start. */
export interface Installation {
  readonly purpose: string;
  readonly user: string;
  readonly home: string;
  /** The directories whose files must belong to the user. */
  readonly owns: readonly string[];
  /** The directories that must exist, because systemd mounts them. */
  readonly writes: readonly string[];
  /** The text of each unit, by its name. */
  readonly files: ReadonlyMap<string, string>;
  readonly enabled: readonly string[];
  /** For an agent whose server checks keys: its private key, where the public one goes, and the server's unit. */
  readonly trust?: { readonly key: string; readonly file: string; readonly server: string } | undefined;
}

/** Returns the fields of a user or a group, which may come from a directory service as well as from /etc. */
export function lookUp(database: "passwd" | "group", name: string): string[] | undefined {
  const { status, stdout } = spawnSync("getent", [database, name], { encoding: "utf8" });
  return status === 0 ? stdout.trim().split(":") : undefined;
}

const shell = (...words: readonly string[]): string => words.map(shellWord).join(" ");

/** The shell commands with which root prepares and starts the units. What is in place already is left out. */
export function remainingSteps({ user, home, owns, writes, enabled, trust }: Installation): string[] {
  const [, , uid, gid = user] = lookUp("passwd", user) ?? [];
  const isOwned = (directory: string): boolean => existsSync(directory) && String(statSync(directory).uid) === uid;
  // The service itself makes what is missing within a directory of its own.
  const needed = outermost(writes.filter((directory) => !existsSync(directory) || isOwned(directory)));
  const missing = needed.filter((directory) => !existsSync(directory));
  const foreign = outermost(owns).filter((directory) => {
    const stats = statSync(directory, { throwIfNoEntry: false });
    // A directory that others may write in is shared on purpose.
    return stats && !isOwned(directory) && (stats.mode & 0o022) === 0;
  });
  const steps = [
    uid === undefined && shell("useradd", "--system", "--user-group", "--home-dir", home, user),
    missing.length > 0 && shell("install", "-d", "-m", "750", "-o", user, "-g", gid, ...missing),
    foreign.length > 0 && shell("chown", "-R", `${user}:`, ...foreign),
  ];
  if (trust && !existsSync(trust.file)) {
    const printKey = shell("runuser", "-u", user, "--", ...BREP, "agent", "key", trust.key);
    // A plain redirection would leave an empty file after a failure, and the server would refuse that as a key.
    steps.push(`key=$(${printKey}) && echo "$key" > ${shellWord(trust.file)}`);
    steps.push(shell("systemctl", "try-restart", trust.server));
  }
  steps.push("systemctl daemon-reload", shell("systemctl", "enable", "--now", ...enabled));
  return steps.filter((step) => step !== false);
}
