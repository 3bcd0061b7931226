import { isIP } from "node:net";
import os from "node:os";
import path from "node:path";
import { defaulted, list, type OptionTable, optional } from "../option.js";
import {
  BadValue,
  choice,
  directoryPath,
  filePath,
  integer,
  listenAddress,
  mailAddress,
  postgresUrl,
  seconds,
  url,
  type ValueType,
} from "../value-types.js";

/** A URL path, normalized to start and end with a slash. */
const rootPath: ValueType<string> = {
  placeholder: "PATH",
  parse(value) {
    if (!/^\/[\w\-.~+@/]*$/.test(value)) throw new BadValue(`'${value}' is not an absolute URL path, such as /pkg/`);
    return path.posix.normalize(`${value}/`);
  },
};

/** A URL's scheme and host, normalized to have no final slash. */
const origin: ValueType<string> = {
  placeholder: "URL",
  parse(value, directory) {
    const parsed = new URL(url("http", "https").parse(value, directory));
    if (parsed.href !== `${parsed.origin}/`) throw new BadValue("expected a scheme and host only; set a path as root");
    return parsed.origin;
  },
};

const network: ValueType<string> = {
  placeholder: "ADDRESS[/BITS]",
  parse(value) {
    const [, address = "", bits = "1"] = /^([^/]+)(?:\/(\d+))?$/.exec(value) ?? [];
    const width = { 4: 32, 6: 128 }[isIP(address)] ?? 0;
    if (value !== "loopback" && !(Number(bits) >= 1 && Number(bits) <= width)) {
      throw new BadValue(`'${value}' is not an IP address, a network such as 10.0.0.0/8, or loopback`);
    }
    return value;
  },
};

export function defaultStateDirectory(): string {
  const { STATE_DIRECTORY, XDG_STATE_HOME } = process.env;
  // systemd separates several state directories with colons.
  const fromSystemd = STATE_DIRECTORY?.split(":")[0];
  return path.resolve(fromSystemd || path.join(XDG_STATE_HOME || path.join(os.homedir(), ".local/state"), "brep"));
}

export const serverOptions = {
  listen: defaulted(listenAddress, "127.0.0.1:8080", "Where to listen. `brep serve --listen` overrides it."),
  host: optional(origin, "Scheme and host of absolute links, such as `https://pkg.example.org`."),
  root: defaulted(rootPath, "/", "The URL path that everything hangs off."),
  "state-dir": {
    ...defaulted(directoryPath, "$STATE_DIRECTORY, else $XDG_STATE_HOME/brep", "Holds the database, keys and mail."),
    initial: defaultStateDirectory,
  },
  "database-url": optional(postgresUrl, "Selects PostgreSQL instead of SQLite in `state-dir`."),
  "tls-certificate": optional(filePath(), "PEM certificate chain. With `tls-key`, the server speaks HTTPS only."),
  "tls-key": optional(filePath(), "PEM private key. SIGHUP reads both files again."),
  "trusted-proxy": list(network, "A proxy whose `X-Forwarded-For` and `X-Forwarded-Proto` count; or `loopback`."),
  "log-format": defaulted(choice("text", "json"), "text", "The format of the log on standard error."),
  verbosity: defaulted(integer("LEVEL"), 0, "Above 0, the log also has `trace` lines about handlers and forges."),
  "shutdown-timeout": defaulted(seconds, 30, "How long running requests may go on after SIGTERM."),
  email: optional(mailAddress, "The sender of all mail."),
  "smtp-url": optional(
    url("smtp", "smtps"),
    "Sends mail to `smtp[s]://[USER:PASSWORD@]HOST[:PORT]` instead of through `sendmail` on `PATH`.",
  ),
} satisfies OptionTable;
