import { isIPv6 } from "node:net";
import { textProblem } from "../manifest/text.js";
import { InvalidValue, quote } from "./error.js";

/** A URL as build2 parses it. The standard `URL` class would accept more and normalize more than build2 does. */
interface Url {
  readonly scheme: string;
  readonly authority?: Authority;
  /** The path is percent-decoded, and lacks the slash that follows the authority. */
  readonly path?: string;
  readonly query?: string;
  readonly fragment?: string;
}

interface Authority {
  /** The credentials as they were written, `USER` or `USER:PASSWORD`, or an empty string. */
  readonly user: string;
  /** The host is percent-decoded. An IPv6 address has no brackets. */
  readonly host: string;
  /** The port is 0 if the URL has none. */
  readonly port: number;
}

const SHAPE = /^([a-z][a-z0-9+.-]+):(?:\/\/([^/?#]*))?(?:\/([^?#]*))?(?:\?([^#]*))?(?:#(.*))?$/is;
/** RFC 3986's unreserved characters and sub-delimiters. */
const PLAIN = String.raw`\w.~!$&'()*+,;=\-`;
const BAD_IN_USER = new RegExp(`[^${PLAIN}%:]`, "u");
const BAD_IN_HOST = new RegExp(`[^${PLAIN}%]`, "u");
const BAD_IN_DECODED_HOST = new RegExp(String.raw`[^${PLAIN}\u{a1}-\u{10ffff}]`, "u");
const BAD_IN_PATH = new RegExp(`[^${PLAIN}%/:@]`, "u");
const ENCODED_IN_PATH = new RegExp(`[^${PLAIN}/:@]`, "gu");

export function parseUrl(text: string): Url {
  const [, scheme, authority, path, query, fragment] = SHAPE.exec(text) ?? [];
  if (!scheme) throw new InvalidValue("not a URL: write SCHEME://HOST/PATH");
  return {
    scheme,
    authority: authority === undefined ? undefined : parseAuthority(authority),
    path: path === undefined ? undefined : decode(path, BAD_IN_PATH, "path"),
    query,
    fragment,
  };
}

export function formatUrl({ scheme, authority, path, query, fragment }: Url): string {
  const optional = (mark: string, part: string | undefined): string => (part === undefined ? "" : mark + part);
  return (
    `${scheme}:${optional("//", authority && formatAuthority(authority))}` +
    optional("/", path?.replace(ENCODED_IN_PATH, encodeURIComponent)) +
    optional("?", query) +
    optional("#", fragment)
  );
}

/** Returns a host name in lower case, or an IP address in its shortest form. */
export function normalizeHost(host: string): string {
  if (host.includes(":")) return new URL(`http://[${host}]`).hostname.slice(1, -1);
  const octets = /^\d{1,3}(\.\d{1,3}){3}$/.test(host) ? host.split(".").map(Number) : undefined;
  return octets?.every((octet) => octet < 256) ? octets.join(".") : host.replace(/[A-Z]/g, (c) => c.toLowerCase());
}

function formatAuthority({ user, host, port }: Authority): string {
  const name = host.includes(":") ? `[${host}]` : host.replace(/[^ -~]/gu, encodeURIComponent);
  return (user && `${user}@`) + name + (port ? `:${port}` : "");
}

function parseAuthority(text: string): Authority {
  const at = text.indexOf("@");
  const user = text.slice(0, Math.max(at, 0));
  // Special characters are refused, because URL parsers disagree on where the host starts after, say, a backslash.
  if (BAD_IN_USER.test(user)) throw new InvalidValue("percent-encode special characters in the user name and password");

  const [, address, name, port] = /^(?:\[([0-9a-f:]*)\]|([^:]*))(?::(\d*))?$/i.exec(text.slice(at + 1)) ?? [];
  if ((address ?? name) === undefined || (address !== undefined && !isIPv6(address)))
    throw new InvalidValue("invalid host or port: write HOST, HOST:PORT or [IPV6-ADDRESS]:PORT");
  if (port && (Number(port) < 1 || Number(port) > 0xffff)) throw new InvalidValue("a port is a number from 1 to 65535");

  const host = address ?? decode(name ?? "", BAD_IN_HOST, "host name");
  if (!address && BAD_IN_DECODED_HOST.test(host)) throw new InvalidValue(`invalid host name ${quote(host)}`);
  if (!host && (user || port)) throw new InvalidValue("the URL has no host");
  return { user, host, port: Number(port ?? 0) };
}

function decode(text: string, forbidden: RegExp, what: string): string {
  const [bad] = forbidden.exec(text) ?? [];
  if (bad && textProblem(bad)) throw new InvalidValue(`the ${what} holds an ${textProblem(bad)}`);
  if (bad) {
    const advice = what === "path" ? `: write ${encodeURIComponent(bad)}` : "";
    throw new InvalidValue(`a URL's ${what} cannot hold ${quote(bad)}${advice}`);
  }
  const decoded = percentDecode(text);
  if (decoded === undefined || textProblem(decoded) || /[\t\r\n]/.test(decoded))
    throw new InvalidValue(`each '%' in the ${what} must start the encoding of a printable UTF-8 character`);
  return decoded;
}

function percentDecode(text: string): string | undefined {
  try {
    return decodeURIComponent(text);
  } catch {
    return undefined;
  }
}
