import { once } from "node:events";
import http from "node:http";
import https from "node:https";
import { isIP, isIPv6 } from "node:net";
import { unescape as percentDecode } from "node:querystring";
import { messageOf } from "../errors/inspect.js";
import type { AllowList } from "../net/allow-list.js";
import { describeUrl, LocationRefused } from "../net/location.js";
import { type PinnedLocation, type Resolver, resolveAllowed } from "../net/resolve.js";
import { type GitCall, GitError } from "./git.js";

export interface Access {
  readonly allowList: AllowList;
  readonly signal?: AbortSignal | undefined;
  readonly resolver?: Resolver | undefined;
}

/** How to make git reach one allowed place, at the addresses that were checked, and nowhere else. */
export interface Endpoint extends Required<Pick<GitCall, "config" | "env">> {
  readonly location: PinnedLocation;
  /** For git's command line, so without a password. */
  readonly url: string;
}

const REFERENCES = "/info/refs";

export async function endpointOf(address: string | URL, { allowList, resolver }: Access): Promise<Endpoint> {
  const location = await resolveAllowed(address, allowList, resolver);
  const { scheme, port, addresses } = location;
  const url = new URL(location.url);
  // The name goes into ssh's command line and curl's list of addresses.
  if (!/^(\w[\w.-]*|\[[\da-f:]+\]|)$/.test(url.hostname))
    throw new LocationRefused(`${describeUrl(url)} has an invalid host`);
  const config: Record<string, string> = { "http.followRedirects": "false" };
  const env: Record<string, string> = { GIT_ALLOW_PROTOCOL: scheme };
  const first = addresses.find((each) => !isIPv6(each)) ?? addresses[0] ?? "";

  if (scheme === "git") {
    env.GIT_OVERRIDE_VIRTUAL_HOST = url.host;
    url.hostname = bracketed(first);
  } else if (scheme === "ssh") {
    const knownAs = port === 22 ? bare(url.hostname) : `[${bare(url.hostname)}]:${port}`;
    env.GIT_SSH_COMMAND = `ssh -o BatchMode=yes -o 'HostName=${first}' -o 'HostKeyAlias=${knownAs}'`;
  } else if (scheme !== "file") {
    if (!isIP(bare(url.hostname)))
      config["http.curloptResolve"] = `${url.hostname}:${port}:${addresses.map(bracketed).join()}`;
    const authorization = authorizationOf(url);
    if (authorization) config["http.extraHeader"] = `Authorization: ${authorization}`;
  }
  if (scheme !== "ssh") url.username = "";
  url.password = "";
  url.hash = "";
  return { location, url: url.href, config, env };
}

/** Where an HTTP repository has moved to. git itself is not let follow, since it knows no allow-list. */
export async function redirectOf({ location }: Endpoint, signal: AbortSignal | undefined): Promise<URL> {
  const { url, scheme, port, addresses } = location;
  const asked = new URL(`${url.origin}${url.pathname.replace(/\/$/, "")}${REFERENCES}?service=git-upload-pack`);
  const authorization = authorizationOf(url);
  const request = (scheme === "https" ? https : http).get({
    host: addresses.find((each) => !isIPv6(each)) ?? addresses[0],
    port,
    path: asked.pathname + asked.search,
    servername: isIP(bare(url.hostname)) ? "" : url.hostname,
    headers: { host: url.host, "user-agent": "git/2 (brep-ts)", ...(authorization && { authorization }) },
    agent: false,
    signal,
  });
  request.on("error", () => undefined);
  const [response]: http.IncomingMessage[] = await once(request, "response").catch((error: unknown) => {
    signal?.throwIfAborted();
    throw new GitError(`cannot reach ${describeUrl(url)}: ${messageOf(error)}`);
  });
  response?.destroy();

  const target = response?.headers.location;
  const next = target && URL.canParse(target, asked.href) ? new URL(target, asked) : undefined;
  if (!next?.pathname.endsWith(REFERENCES) || !/^https?:$/.test(next.protocol))
    throw new GitError(`${describeUrl(url)} redirects to something that is not a git repository`);
  if (scheme === "https" && next.protocol === "http:")
    throw new LocationRefused(`${describeUrl(url)} redirects from HTTPS to HTTP`);
  Object.assign(next, { pathname: next.pathname.slice(0, -REFERENCES.length), search: "" });
  return next.origin === url.origin ? Object.assign(next, { username: url.username, password: url.password }) : next;
}

function authorizationOf({ username, password }: URL): string | undefined {
  if (!username && !password) return undefined;
  return `Basic ${Buffer.from(`${percentDecode(username)}:${percentDecode(password)}`).toString("base64")}`;
}

const bracketed = (address: string): string => (isIPv6(address) ? `[${address}]` : address);
const bare = (host: string): string => host.replace(/^\[(.*)\]$/, "$1");
