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
    /** Set if the server answered with something other than 200. */
    readonly status?: number,
  ) {
    super(message);
  }
}

export const DEFAULT_PORTS: Readonly<Record<string, number>> = { http: 80, https: 443, git: 9418, ssh: 22, file: 0 };

export interface Location {
  /** The normal form. Give this, not the original text, to a program that might read that differently. */
  readonly url: URL;
  readonly scheme: string;
  /** In lower case, with no final dot; an IPv6 address has its brackets. Empty for a file. */
  readonly host: string;
  readonly port: number;
}

/** A URL without the parts that may hold a secret. */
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
  // Parsers disagree on where the host ends when one of these is in it.
  if (/[\\\p{Cc}]/u.test(text) || !/^[a-z]+:\/\/|^file:\//i.test(text) || !URL.canParse(text)) {
    throw new LocationRefused("the location is not a valid URL");
  }
  const url = new URL(text);
  const scheme = url.protocol.slice(0, -1);
  if (!Object.hasOwn(DEFAULT_PORTS, scheme)) throw new LocationRefused(`the scheme ${scheme} is not supported`);
  if (scheme === "file" ? url.host !== "" : !URL.canParse(`http://${url.hostname}`)) {
    throw new LocationRefused(`${describeUrl(url)} has an invalid host`);
  }
  // Only for HTTP does the URL parser fold case and the many spellings of an address.
  if (scheme !== "file") url.hostname = new URL(`http://${url.hostname}`).hostname;
  return { url, scheme, host: url.hostname.replace(/\.$/, ""), port: Number(url.port || DEFAULT_PORTS[scheme]) };
}
