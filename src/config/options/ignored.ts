import { ignored, type OptionTable } from "../option.js";

const all = (names: readonly string[], because: string): OptionTable =>
  Object.fromEntries(names.map((name) => [name, ignored(because)]));

const DATABASE_SETTINGS = ["user", "password", "role", "name", "host", "port", "max-connections", "retry"];

/** Upstream's options that tune parts of its design which this server does not have. */
export const ignoredOptions: OptionTable = {
  ...all(
    ["package", "build"].flatMap((database) => DATABASE_SETTINGS.map((setting) => `${database}-db-${setting}`)),
    "the database is SQLite in state-dir, or PostgreSQL at database-url",
  ),
  ...all(["openssl", "openssl-option", "openssl-envvar"], "signatures are checked without the openssl program"),
  ...all(
    ["build-queued-timeout", "build-queued-batch"],
    "a forge is told of queued builds at once, within its rate limit",
  ),
};
