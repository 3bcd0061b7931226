import { isIPv6 } from "node:net";
import { unescape as percentDecode } from "node:querystring";
import { UserError } from "../errors/user-error.js";

/** A location that the allow-list does not cover. The message can be shown to whoever named it. */
export class LocationRefused extends UserError {
  override readonly name = "LocationRefused";
}

/** A location that is allowed but could not be fetched. The message can be shown to whoever named it. */
export class FetchError extends UserError {
  override readonly name = "FetchError";

  constructor(
    message: string,
    /** The HTTP status, if the server answered with one other than 200. */
    readonly status?: number,
  ) {
    super(message);
  }
}

export const DEFAULT_PORTS: Readonly<Record<string, number>> = { http: 80, https: 443, git: 9418, ssh: 22, file: 0 };

export interface Location {
  /** The normalized URL. Pass this to other programs, which might parse the original text differently. */
  readonly url: URL;
  readonly scheme: string;
  /** The host in lower case, without a final dot. An IPv6 address has brackets, and a file URL has no host. */
  readonly host: string;
  readonly port: number;
}

/** Formats a URL for a message, without its login, query and fragment, which may hold secrets. */
export function describeUrl(url: URL): string {
  return `${url.protocol}//${url.host}${url.pathname}`;
}

export const bracketed = (host: string): string => (isIPv6(host) ? `[${host}]` : host);
export const bareHost = (host: string): string => host.replace(/^\[(.*)\]$/, "$1");

/** The `Authorization` header for a URL's login, if it has one. */
export function basicAuthorization({ username, password }: URL): string | undefined {
  if (!username && !password) return undefined;
  return `Basic ${Buffer.from(percentDecode(`${username}:${password}`)).toString("base64")}`;
}

/** Reads a URL; `git+https://…` counts as `https://…`. */
export function parseLocation(location: string | URL): Location {
  const text = String(location).replace(/^git\+/i, "");
  // Backslashes and control characters are refused, because URL parsers disagree on where they end the host.
  if (/[\\\p{Cc}]/u.test(text) || !/^[a-z]+:\/\/|^file:\//i.test(text) || !URL.canParse(text)) {
    throw new LocationRefused("the location is not a valid URL");
  }
  const url = new URL(text);
  const scheme = url.protocol.slice(0, -1);
  if (!Object.hasOwn(DEFAULT_PORTS, scheme)) throw new LocationRefused(`the scheme ${scheme} is not supported`);
  if (scheme === "file" ? url.host !== "" : !URL.canParse(`http://${url.hostname}`)) {
    throw new LocationRefused(`${describeUrl(url)} has an invalid host`);
  }
  // The URL parser normalizes host names and IP addresses only for HTTP, so the host is parsed again as HTTP.
  if (scheme !== "file") url.hostname = new URL(`http://${url.hostname}`).hostname;
  return { url, scheme, host: url.hostname.replace(/\.$/, ""), port: Number(url.port || DEFAULT_PORTS[scheme]) };
}
