import { existsSync, readFileSync } from "node:fs";
import path from "node:path";
import { unescape as percentDecode } from "node:querystring";
import type { ConnectionOptions } from "node:tls";

// pg gives `sslmode` meanings of its own, ignores most of libpq's variables and never tries a second kind of
// connection. So the TLS parameters are taken out of the URL and applied here, by libpq's rules.

const MODES = ["disable", "allow", "prefer", "require", "verify-ca", "verify-full"];
const PARAMETERS = ["ssl", "sslmode", "sslrootcert", "sslcrl", "sslcert", "sslkey", "sslpassword", "sslnegotiation"];
/** The modes that the values of pg's own `ssl` parameter stand for. */
const SSL_VALUES = new Map([
  ["true", "verify-full"],
  ["1", "verify-full"],
  ["no-verify", "require"],
  ["0", "disable"],
]);

/** The TLS parameters of a URL, and the URL without them. */
export function splitTlsParameters(url: string): { rest: string; parameters: Map<string, string> } {
  const [base = "", query = ""] = url.split(/\?(.*)/s);
  const parameters = new Map<string, string>();
  const others = query.split("&").filter((pair) => {
    const [name = "", value = ""] = pair.split(/=(.*)/s).map((part) => percentDecode(part));
    if (PARAMETERS.includes(name)) parameters.set(name, value);
    return !parameters.has(name);
  });
  return { rest: `${base}?${others.join("&")}`, parameters };
}

const settingOf = (parameters: ReadonlyMap<string, string>, name: string): string | undefined =>
  parameters.get(name) || process.env[`PG${name.toUpperCase()}`] || undefined;

function modeOf(parameters: ReadonlyMap<string, string>): string {
  const ssl = parameters.get("ssl");
  if (ssl && !SSL_VALUES.has(ssl)) throw new Error(`invalid ssl '${ssl}': use sslmode`);
  const usesSystem = settingOf(parameters, "sslrootcert") === "system";
  const isDirect = settingOf(parameters, "sslnegotiation") === "direct";
  // pg verifies the server when a URL names a root certificate. libpq's `prefer` would fall back to plain text instead.
  const usual = usesSystem || parameters.get("sslrootcert") ? "verify-full" : isDirect ? "require" : "prefer";
  const given = parameters.get("sslmode") || SSL_VALUES.get(ssl ?? "") || process.env.PGSSLMODE || usual;
  // `no-verify` is pg's own name for a connection that is encrypted but not verified.
  const mode = given === "no-verify" ? "require" : given;
  if (!MODES.includes(mode)) throw new Error(`invalid sslmode '${mode}': expected one of ${MODES.join(", ")}`);
  if (usesSystem && mode !== "verify-full") throw new Error("sslrootcert=system needs sslmode=verify-full");
  return mode;
}

function tlsOptions(parameters: ReadonlyMap<string, string>, mode: string): ConnectionOptions {
  /** Reads the file that a parameter names, or else libpq's default file if there is one. */
  const read = (name: string, defaultName: string): Buffer | undefined => {
    const named = settingOf(parameters, name);
    const file = named ?? path.join(process.env.HOME ?? "/", ".postgresql", defaultName);
    if (existsSync(file)) return readFileSync(file);
    if (named) throw new Error(`the ${name} file ${named} does not exist`);
    return undefined;
  };
  const cert = read("sslcert", "postgresql.crt");
  const key = cert && read("sslkey", "postgresql.key");
  if (cert && !key) throw new Error("there is a client certificate, but no key: set sslkey");
  const identity = cert && { cert, key, passphrase: parameters.get("sslpassword") };

  const ca = settingOf(parameters, "sslrootcert") === "system" ? undefined : read("sslrootcert", "root.crt");
  // Anyone can get a certificate from a public authority, so with those the host name is checked in `verify-ca` too.
  if (!ca) return { ...identity, rejectUnauthorized: mode.startsWith("verify-") };
  const anyHost = mode === "verify-full" ? {} : { checkServerIdentity: () => undefined };
  return { ...identity, ca, crl: read("sslcrl", "root.crl"), rejectUnauthorized: true, ...anyHost };
}

/** The kinds of connection to try, in order. `false` is one without TLS, which is the only kind on a Unix socket. */
export function tlsAttempts(parameters: ReadonlyMap<string, string>, host: string): (ConnectionOptions | false)[] {
  const mode = modeOf(parameters);
  if (mode === "disable" || host.startsWith("/")) return [false];
  const tls = tlsOptions(parameters, mode);
  if (mode === "allow") return [false, tls];
  return mode === "prefer" ? [tls, false] : [tls];
}
