import os from "node:os";

export const ACTIONS = [
  "publish",
  "yank",
  "unyank",
  "remove",
  "owner",
  "certificate",
  "token-create",
  "token-revoke",
] as const;

export type Action = (typeof ACTIONS)[number];

/** One change in the audit log. Entries are stored and printed as this JSON, so a field may never change its meaning. */
export interface AuditEntry {
  /** In ISO 8601 form, in UTC and with milliseconds, so that times sort as text. */
  readonly time: string;
  readonly action: Action;
  /** `NAME/VERSION`, a package's name, a token's name or a certificate's fingerprint. */
  readonly subject: string;
  /** `token:NAME`, `user:NAME` or `anonymous`. */
  readonly by: string;
  readonly details: Readonly<Record<string, string>>;
}

/** The details of a new entry. Those that are empty or `undefined` are left out. */
export type Details = Readonly<Record<string, string | undefined>>;

/** Who makes a change, with the details that say from where and in which way. */
export interface Actor {
  readonly by: string;
  readonly details: Details;
}

function accountName(): string {
  try {
    return os.userInfo().username;
  } catch {
    // A container can run under a user id that has no name.
    return String(process.getuid?.());
  }
}

/** Returns the person who runs this command. `via` names the command, if the action alone does not tell it. */
export function operator(via?: string): Actor {
  const account = accountName();
  const person = process.env.SUDO_USER || account;
  // The environment is the caller's to set, so the account that really ran the command is recorded too.
  const details = { via, account: person === account ? undefined : account, host: os.hostname() };
  return { by: `user:${person}`, details };
}

export function auditEntry(actor: Actor, action: Action, subject: string, details: Details = {}): AuditEntry {
  const given = Object.entries({ ...details, ...actor.details }).flatMap(([name, value]) =>
    value ? [[name, value]] : [],
  );
  return { time: new Date().toISOString(), action, subject, by: actor.by, details: Object.fromEntries(given) };
}
