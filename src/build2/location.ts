import { posix } from "node:path";
import { textProblem } from "../manifest/text.js";
import { InvalidValue, quote } from "./error.js";
import { parseRefFilters } from "./ref-filter.js";
import { formatUrl, normalizeHost, parseUrl } from "./url.js";

export type RepositoryType = "pkg" | "git" | "dir";

const DEFAULT_PORTS = { http: 80, https: 443, git: 9418, ssh: 22, file: 0 };
type Scheme = keyof typeof DEFAULT_PORTS;

interface LocationParts {
  readonly scheme: Scheme;
  /** The credentials, as `USER` or `USER:PASSWORD`, or an empty string. */
  readonly user: string;
  /** The host is empty for a local location. An IPv6 address has no brackets. */
  readonly host: string;
  /** The port is 0 if the location has none. */
  readonly port: number;
  /** The path is decoded and normalized. A remote path has no slash at either end, and a local one is absolute. */
  readonly path: string;
  readonly query?: string | undefined;
  readonly fragment?: string | undefined;
}

/** A repository's location, in the syntax that `bpkg add` accepts. */
export interface RepositoryLocation extends LocationParts {
  readonly type: RepositoryType;
  readonly isLocal: boolean;
  /** The location in normalized form. */
  readonly text: string;
  /** The URL to fetch, which has no type prefix such as `git+` and no fragment. */
  readonly url: string;
  /** A name that is the same for every URL of one repository, such as `git:example.org/hello#main`. */
  readonly canonicalName: string;
}

const IGNORED_HOST_PREFIX = { pkg: /^(www|b?pkg)\./, git: /^(www|git|scm)\./, dir: /^$/ };

/** Parses a URL or an absolute path, ignoring white space around it. Throws `InvalidValue`. */
export function parseLocation(input: string, type?: RepositoryType): RepositoryLocation {
  const text = input.trim();
  const [, prefix, rest = text] = /^(pkg|git|dir)\+([A-Za-z]+:\/.*)$/s.exec(text) ?? [];
  const prefixType = prefix === undefined ? undefined : parseRepositoryType(prefix);
  if (type && prefixType && type !== prefixType) throw new InvalidValue(`a ${prefixType} URL for a ${type} repository`);
  const parts = rest.startsWith("/") ? parsePath(rest) : parseParts(rest);
  return makeLocation(parts, prefixType ?? type ?? guessType(parts));
}

/** Whether a location is a relative path. A `repositories.manifest` may give one, relative to its own repository. */
export function isRelativeLocation(text: string): boolean {
  return !/^(\/|[a-z][a-z0-9+.-]+:\/)/i.test(text);
}

export function resolveLocation(text: string, base: RepositoryLocation, type?: RepositoryType): RepositoryLocation {
  if (!isRelativeLocation(text)) return parseLocation(text, type);
  const { path, fragment } = splitFragment(text);
  const resolved = { ...base, path: normalizePath(base.isLocal, posix.join(base.path, path)), fragment };
  return makeLocation(resolved, type ?? relativeLocationType(text));
}

export function relativeLocationType(text: string): RepositoryType {
  return guessType({ scheme: "file", path: posix.normalize(splitFragment(text).path).replace(/\/$/, "") });
}

export function parseRepositoryType(text: string): RepositoryType {
  if (text === "pkg" || text === "git" || text === "dir") return text;
  throw new InvalidValue(`unknown repository type ${quote(text)}: write pkg, git or dir`);
}

/** Returns the location with its `#` fragment replaced or removed. */
export function withFragment(location: RepositoryLocation, fragment: string | undefined): RepositoryLocation {
  return makeLocation({ ...location, fragment }, location.type);
}

/** Returns the location without credentials, for pages, logs and messages. Only an SSH user name is kept. */
export function withoutCredentials(location: RepositoryLocation): RepositoryLocation {
  const user = location.scheme === "ssh" ? location.user.replace(/:.*/, "") : "";
  return makeLocation({ ...location, user }, location.type);
}

function splitFragment(text: string): { path: string; fragment?: string } {
  const hash = text.indexOf("#");
  return hash === -1 ? { path: text } : { path: text.slice(0, hash), fragment: text.slice(hash + 1) };
}

function parsePath(text: string): LocationParts {
  const { path, fragment } = splitFragment(text);
  return { scheme: "file", user: "", host: "", port: 0, path: normalizePath(true, path), fragment };
}

function parseParts(text: string): LocationParts {
  if (isRelativeLocation(text)) throw new InvalidValue(adviceOnNonUrl(text));
  const { scheme: written, authority, path = "", query, fragment } = parseUrl(text);
  const scheme = written.toLowerCase();
  if (!isScheme(scheme)) throw new InvalidValue(`unknown scheme ${quote(written)}: write https, http, git or ssh`);
  const { user = "", host = "", port = 0 } = authority ?? {};

  if (scheme === "file") {
    if (user || port || query !== undefined || !/^(localhost)?$/i.test(host))
      throw new InvalidValue("a file URL has no host and no query");
    return { scheme, user, host: "", port, path: normalizePath(true, `/${path}`), fragment };
  }
  if (!host) throw new InvalidValue(`the URL has no host: write ${scheme}://HOST/PATH`);
  if (path.startsWith("/")) throw new InvalidValue("write one '/' after the host");
  return { scheme, user, host: normalizeHost(host), port, path: normalizePath(false, path), query, fragment };
}

function adviceOnNonUrl(text: string): string {
  if (text === "") return "the location is empty";
  const [, host, path] = /^((?:[\w.-]+@)?[\w-]+\.[\w.-]+):([\w~][\w~./-]*)$/.exec(text) ?? [];
  if (host) return `not a URL: write ${quote(`ssh://${host}/${path}`)}`;
  return "not a URL: write one such as https://example.org/hello.git#main or https://example.org/1/stable";
}

function isScheme(text: string): text is Scheme {
  return Object.hasOwn(DEFAULT_PORTS, text);
}

function normalizePath(isLocal: boolean, path: string): string {
  const components: string[] = [];
  for (const component of path.split("/")) {
    if (component === ".." && components.pop() === undefined) throw new InvalidValue("the path leads above its root");
    if (component !== ".." && component !== "." && component !== "") components.push(component);
  }
  return (isLocal ? "/" : "") + components.join("/");
}

function guessType({ scheme, path }: Pick<LocationParts, "scheme" | "path">): RepositoryType {
  return scheme === "git" || /[^/]\.git$/.test(path) ? "git" : "pkg";
}

function makeLocation(parts: LocationParts, type: RepositoryType): RepositoryLocation {
  const { scheme, user, host, port, path, query, fragment } = parts;
  const isLocal = scheme === "file";
  const badPath = textProblem(path);
  if (badPath) throw new InvalidValue(`the path holds an ${badPath}`);
  if (type === "git") parseRefFilters(fragment);
  else if (type === "dir" && !isLocal) throw new InvalidValue("a dir repository is a local directory");
  else if (scheme === "git" || scheme === "ssh") throw unlessGit(parts, `a pkg repository cannot use ${scheme}`);
  else if (fragment !== undefined) throw unlessGit(parts, `a ${type} repository has no '#' fragment`);

  const url = formatUrl({ scheme, authority: { user, host, port }, path: isLocal ? path.slice(1) : path, query });
  const suffix = fragment === undefined ? "" : `#${fragment}`;
  const isGuessed = guessType(parts) === type;
  const isPlainPath = isLocal && isGuessed && !suffix && !/#|\s$/.test(path);
  const text = isPlainPath ? path : (isGuessed ? "" : `${type}+`) + url + suffix;
  const canonicalName = `${type}:${canonicalPlace(parts, type)}${suffix}`;
  return { type, isLocal, scheme, user, host, port, path, query, fragment, text, url, canonicalName };
}

/** Makes an error with advice on git URLs, because most invalid pkg locations were meant to be git repositories. */
function unlessGit({ scheme }: LocationParts, problem: string): InvalidValue {
  return new InvalidValue(`${problem}; for a git repository, end the path with .git or start with git+${scheme}://`);
}

function canonicalPlace(parts: LocationParts, type: RepositoryType): string {
  const { scheme, host, port } = parts;
  const path = type === "pkg" ? withoutFormatVersion(parts) : parts.path;
  const name = type === "git" ? path.replace(/(?<=[^/])\.git$/, "") : path;
  if (scheme === "file") return name;

  const domain = host.replace(IGNORED_HOST_PREFIX[type], "");
  if (!domain) throw new InvalidValue(`invalid host name ${quote(host)}`);
  return domain + (port && port !== DEFAULT_PORTS[scheme] ? `:${port}` : "") + (name && `/${name}`);
}

/** Removes the format version, which is the last number in a pkg repository's path, and a `pkg/` before it. */
function withoutFormatVersion(parts: LocationParts): string {
  const components = parts.path.split("/");
  const index = components.findLastIndex((component) => /^\d+$/.test(component));
  if (Number(components[index]) !== 1)
    throw unlessGit(parts, "the last number in a pkg repository's path is 1, as in /1/stable");

  const [before, after] = [components.slice(0, index), components.slice(index + 1)];
  if (!/^b?pkg$/.test(before.at(-1) ?? "")) return [...before, ...after].join("/");
  if (parts.scheme !== "file") return [...before.slice(0, -1), ...after].join("/");
  return (after.length ? after : before).join("/");
}
