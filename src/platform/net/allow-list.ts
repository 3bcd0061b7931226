import ipaddr from "ipaddr.js";
import { UserError } from "../errors/user-error.js";
import { type Address, isWithin, type Network, parseAddress, reachOf } from "./address.js";
import { DEFAULT_PORTS, describeUrl, type Location, LocationRefused, parseLocation } from "./location.js";

/** The schemes of an entry that names none. `ssh` and `file` are left out, as they use this user's keys and files. */
const USUAL_SCHEMES = ["http", "https", "git"];
const ENTRY = /^(?:(?:git\+)?([a-z]+):\/\/)?(\[[^\]]+\]|[^/:@?#\s]*)(?::(\d{1,5}))?(\/[^?#*]*)?$/i;

interface Rule {
  readonly schemes: readonly string[];
  /** A host name, `*.DOMAIN`, `*`, or a range of addresses. */
  readonly host: string | Network;
  readonly port: number | undefined;
  readonly path: readonly string[];
}

/** Splits a path into decoded segments. Returns `undefined` if a server might read one as `..` or as several. */
function segmentsOf(pathname: string): string[] | undefined {
  try {
    const segments = pathname.split("/").filter(Boolean).map(decodeURIComponent);
    return segments.some((segment) => /[/\\\0]|^\.\.?(;|$)|%2[ef]/i.test(segment)) ? undefined : segments;
  } catch {
    return undefined;
  }
}

const single = (address: Address): Network => [address, address.toByteArray().length * 8];

function hostRule(text: string): Rule["host"] | undefined {
  if (text === "*") return text;
  const [, wildcard = "", name = ""] = /^(\*\.)?(.*)$/.exec(text) ?? [];
  if (name.includes("*") || !URL.canParse(`http://${name}`)) return undefined;
  const host = new URL(`http://${name}`).hostname.replace(/\.$/, "");
  const address = parseAddress(host);
  if (address) return wildcard ? undefined : single(address);
  return /^[\w.-]+$/.test(host) ? wildcard + host : undefined;
}

function parseRule(entry: string): Rule | undefined {
  const anywhere = { schemes: USUAL_SCHEMES, port: undefined, path: [] };
  if (ipaddr.isValidCIDR(entry)) return { ...anywhere, host: ipaddr.parseCIDR(entry) };
  const address = parseAddress(entry);
  if (address) return { ...anywhere, host: single(address) };

  const [matched, givenScheme, name = "", givenPort, pathname = ""] = ENTRY.exec(entry) ?? [];
  const scheme = givenScheme?.toLowerCase();
  const path = segmentsOf(pathname);
  if (!matched || !path || Number(givenPort) > 65535) return undefined;
  if (scheme === "file") return name === "" && pathname ? { schemes: [scheme], host: "", port: 0, path } : undefined;
  const host = hostRule(name);
  if (!host || (scheme && !Object.hasOwn(DEFAULT_PORTS, scheme))) return undefined;
  const port = givenPort ? Number(givenPort) : scheme ? DEFAULT_PORTS[scheme] : undefined;
  return { schemes: scheme ? [scheme] : USUAL_SCHEMES, host, port, path };
}

function coversPlace({ schemes, port, path }: Rule, location: Location): boolean {
  if (!schemes.includes(location.scheme) || (port !== undefined && port !== location.port)) return false;
  const segments = segmentsOf(location.url.pathname);
  const isLast = (index: number): boolean => index === path.length - 1 && location.scheme !== "file";
  return path.every(
    (part, index) => segments?.[index] === part || (isLast(index) && segments?.[index] === `${part}.git`),
  );
}

/** Whether a rule allows `host` at `address`. Without an `address`, only the host's name is compared. */
function coversHost({ host: wanted }: Rule, host: string, address: Address | undefined): boolean {
  if (typeof wanted !== "string") return address ? isWithin(address, wanted) : false;
  if (wanted === host) return !address || reachOf(address) !== "special";
  const matches = wanted === "*" || (wanted.startsWith("*.") && host.endsWith(wanted.slice(1)));
  return matches && (!address || reachOf(address) === "public");
}

/** Says why `entry` is not a valid allow-list entry, or returns `undefined` if it is valid. */
export function allowListEntryProblem(entry: string): string | undefined {
  if (parseRule(entry)) return undefined;
  return `invalid allow-list entry ${JSON.stringify(entry)}: expected [SCHEME://]HOST[:PORT][/PATH], *.DOMAIN, * or a network such as 10.0.0.0/8`;
}

/**
 * The locations that may be fetched. It does no I/O. A wildcard covers public addresses only; a host that is listed
 * by name may also be on a loopback or private one; any other address must be listed itself.
 */
export class AllowList {
  private readonly rules: readonly Rule[];

  constructor(private readonly entries: readonly string[]) {
    this.rules = entries.map((entry) => {
      const rule = parseRule(entry);
      if (!rule) throw new UserError(allowListEntryProblem(entry));
      return rule;
    });
  }

  /** Returns a list that also has these entries. */
  with(more: readonly string[]): AllowList {
    return new AllowList([...this.entries, ...more]);
  }

  /** Throws `LocationRefused` unless the list allows `url` and, if given, the address that its host `resolved` to. */
  check(url: string | URL, resolved?: string): Location {
    const location = parseLocation(url);
    const { host } = location;
    const address = parseAddress(resolved ?? (/(^|\.)localhost$/.test(host) ? "127.0.0.1" : host));
    const rules = this.rules.filter((rule) => coversPlace(rule, location));
    const isListed = rules.some((rule) => coversHost(rule, host, undefined));
    // Listing an address does not allow every name that resolves to it. The name must match an entry too, such as `*`.
    const isNamed = isListed || parseAddress(host) !== undefined || /(^|\.)localhost$/.test(host);
    const isKnown = resolved === undefined || address !== undefined;
    if (isNamed && isKnown && rules.some((rule) => coversHost(rule, host, address))) return location;
    const why = isListed ? ": its address is loopback, private or reserved, and is not listed" : "";
    throw new LocationRefused(`${describeUrl(location.url)} is not on the allow-list${why}`);
  }

  /** Whether an entry names the location's host or its domain, rather than allowing it only through `*`. */
  names(location: Location): boolean {
    return this.rules.some(
      (rule) => rule.host !== "*" && coversPlace(rule, location) && coversHost(rule, location.host, undefined),
    );
  }

  /** Returns the message with which `check` would refuse `url`, or `undefined` if it is allowed. */
  refusal(url: string | URL, resolved?: string): string | undefined {
    try {
      this.check(url, resolved);
      return undefined;
    } catch (error) {
      if (error instanceof LocationRefused) return error.message;
      throw error;
    }
  }
}
