import { isIP } from "node:net";
import { messageOf } from "../../platform/errors/message.js";
import type { AllowList } from "../../platform/net/allow-list.js";
import { bareHost, basicAuthorization, bracketed, describeUrl, LocationRefused } from "../../platform/net/location.js";
import { request } from "../../platform/net/request.js";
import { preferredAddress, type Resolver, type Route, resolveAllowed, urlForProxy } from "../../platform/net/route.js";
import { type GitCall, GitError } from "./git.js";

export interface NetworkAccess {
  readonly allowList: AllowList;
  readonly signal?: AbortSignal | undefined;
  readonly resolver?: Resolver | undefined;
}

/** The settings that make git connect only to the addresses of a location that passed the allow-list. */
export interface GitEndpoint extends Required<Pick<GitCall, "config" | "env">> {
  readonly location: Route;
  /** The URL for git's command line. It has no password, since other users can see command lines. */
  readonly url: string;
}

const REFERENCES = "/info/refs";

export async function endpointOf(address: string | URL, { allowList, resolver }: NetworkAccess): Promise<GitEndpoint> {
  const location = await resolveAllowed(address, allowList, resolver);
  const { scheme, port, addresses, proxy } = location;
  const url = new URL(location.url);
  // The host name is checked strictly, because it is put into ssh's command line and curl's resolve list.
  if (!/^(\w[\w.-]*|\[[\da-f:]+\]|)$/.test(url.hostname))
    throw new LocationRefused(`${describeUrl(url)} has an invalid host`);
  const config: Record<string, string | string[]> = { "http.followRedirects": "false" };
  const env: Record<string, string> = { GIT_ALLOW_PROTOCOL: scheme };
  const first = preferredAddress(location) ?? "";

  if (scheme === "git") {
    env.GIT_OVERRIDE_VIRTUAL_HOST = url.host;
    url.hostname = bracketed(first);
  } else if (scheme === "ssh") {
    const knownAs = port === 22 ? bareHost(url.hostname) : `[${bareHost(url.hostname)}]:${port}`;
    env.GIT_SSH_COMMAND = `ssh -o BatchMode=yes -o 'HostName=${first}' -o 'HostKeyAlias=${knownAs}'`;
  } else if (scheme !== "file") {
    const authorization = basicAuthorization(url);
    const headers = authorization ? [`Authorization: ${authorization}`] : [];
    if (proxy) {
      Object.assign(config, { "http.proxy": proxy.urlWithCredentials(), "http.proxyAuthMethod": "basic" });
      if (scheme === "http") {
        headers.push(`Host: ${url.host}`);
        url.hostname = urlForProxy(location).hostname;
      }
    } else if (!isIP(bareHost(url.hostname))) {
      config["http.curloptResolve"] = `${url.hostname}:${port}:${addresses.map(bracketed).join()}`;
    }
    config["http.extraHeader"] = headers;
  }
  if (scheme !== "ssh") url.username = "";
  url.password = "";
  url.hash = "";
  return { location, url: url.href, config, env };
}

/** Finds where an HTTP repository redirects to. git must not follow redirects, as it would skip the allow-list. */
export async function redirectOf({ location }: GitEndpoint, signal: AbortSignal | undefined): Promise<URL> {
  const { url, scheme } = location;
  const pathname = url.pathname.replace(/\/$/, "") + REFERENCES;
  const asked = Object.assign(new URL(url), { pathname, search: "service=git-upload-pack" });
  const options = { headers: { "user-agent": "git/2 (brep-ts)" }, signal };
  using response = await request({ ...location, url: asked }, options).catch((error: unknown) => {
    signal?.throwIfAborted();
    throw new GitError(`cannot reach ${describeUrl(url)}: ${messageOf(error)}`);
  });

  const target = response.headers.location;
  const next = target && URL.canParse(target, asked.href) ? new URL(target, asked) : undefined;
  if (!next?.pathname.endsWith(REFERENCES) || !/^https?:$/.test(next.protocol))
    throw new GitError(`${describeUrl(url)} redirects to something that is not a git repository`);
  if (scheme === "https" && next.protocol === "http:")
    throw new LocationRefused(`${describeUrl(url)} redirects from HTTPS to HTTP`);
  Object.assign(next, { pathname: next.pathname.slice(0, -REFERENCES.length), search: "" });
  return next.origin === url.origin ? Object.assign(next, { username: url.username, password: url.password }) : next;
}
