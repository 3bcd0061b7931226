import ipaddr from "ipaddr.js";
import { UserError } from "../errors/user-error.js";
import { isWithin, parseAddress } from "./address.js";
import { basicAuthorization, type Location } from "./location.js";

/** curl and git use this port for an `http://` proxy that names none. */
const DEFAULT_PROXY_PORT = "1080";

/** The error for a proxy that is misconfigured, is unreachable or refuses. Its message holds no credentials. */
export class ProxyError extends UserError {
  override readonly name = "ProxyError";
}

/** An HTTP proxy. Its credentials are in a private field, so that printing or serializing it cannot reveal them. */
export class HttpProxy {
  readonly origin: string;
  readonly #url: URL;

  constructor(
    readonly variable: string,
    value: string,
  ) {
    const text = /^\w+:\/\//.test(value) ? value : `http://${value}`;
    const url = URL.canParse(text) ? new URL(text) : undefined;
    // An unescaped `/`, `?` or `#` in a password makes the user name parse as the host, so that is refused. The message
    // does not quote the value, which may hold a password.
    if (!url || /\s/.test(text) || (url.pathname + url.search + url.hash).includes("@")) {
      throw new ProxyError(
        `the proxy in ${variable} is not a valid URL: expected http://[USER:PASSWORD@]HOST:PORT, with USER and PASSWORD percent-encoded`,
      );
    }
    if (!/^https?:$/.test(url.protocol)) {
      throw new ProxyError(
        `the proxy in ${variable} is a ${url.protocol}// one; only http:// and https:// are supported`,
      );
    }
    const usualPort = url.protocol === "https:" ? "443" : /:0*80(\/|$)/.test(text) ? "80" : DEFAULT_PROXY_PORT;
    this.origin = `${url.protocol}//${url.hostname}:${url.port || usualPort}`;
    this.#url = url;
  }

  get hasCredentials(): boolean {
    return basicAuthorization(this.#url) !== undefined;
  }

  /** Returns the headers that authenticate a request to the proxy. */
  headers(): Record<string, string> {
    const authorization = basicAuthorization(this.#url);
    return authorization ? { "proxy-authorization": authorization } : {};
  }

  /** Returns the URL with its password, for another program's environment. Never put it in a message. */
  urlWithCredentials(): string {
    const { username, password } = this.#url;
    return this.hasCredentials ? this.origin.replace("//", () => `//${username}:${password}@`) : this.origin;
  }

  /** Makes the error for a status with which the proxy itself refused a request. */
  refusal(status: number): ProxyError {
    if (status !== 407) return new ProxyError(`${this} refused the connection with status ${status}`);
    const cause = this.hasCredentials ? "did not accept the credentials" : "requires credentials";
    return new ProxyError(`${this} ${cause} (status 407)`);
  }

  toString(): string {
    return `the proxy ${this.origin} (${this.variable})`;
  }
}

/** Finds the first of these variables that is set. As in curl, the lower-case spelling wins over the upper-case. */
function firstSet(env: NodeJS.ProcessEnv, ...names: string[]): { name: string; value: string } | undefined {
  return names
    .flatMap((name) => [name, name.toUpperCase()])
    .map((name) => ({ name, value: env[name]?.trim() ?? "" }))
    .find(({ value }) => value !== "");
}

/** Local hosts bypass the proxy, which would take them to mean its own machine. */
function isThisMachine(host: string): boolean {
  return /(^|\.)localhost$/.test(host) || ["loopback", "unspecified"].includes(parseAddress(host)?.range() ?? "");
}

/** Whether one entry of `no_proxy` covers a location. Addresses are compared as written, with no look-up. */
function exempts(entry: string, { host, port }: Location): boolean {
  const address = parseAddress(host);
  const network = entry.replace(/[[\]]/g, "");
  if (ipaddr.isValidCIDR(network)) return address !== undefined && isWithin(address, ipaddr.parseCIDR(network));
  const [, name = entry, onlyPort] = /^(\[.*\]|[^:]*):(\d+)$/.exec(entry) ?? [];
  if (onlyPort !== undefined && Number(onlyPort) !== port) return false;
  if (name === "*") return true;
  if (address) return String(parseAddress(name)) === String(address);
  const domain = name.toLowerCase().replace(/^\*?\.|\.$/g, "");
  return host === domain || host.endsWith(`.${domain}`);
}

function proxyOfScheme(scheme: string, env: NodeJS.ProcessEnv): HttpProxy | undefined {
  const found = firstSet(env, `${scheme}_proxy`, "all_proxy");
  // Desktops and SSH tunnels often set ALL_PROXY to a SOCKS proxy for other programs, so that is not an error.
  if (!found || (/^all_proxy$/i.test(found.name) && /^socks/i.test(found.value))) return undefined;
  return new HttpProxy(found.name, found.value);
}

/** The proxy that the environment names for a location, if any. Throws `ProxyError` if its variable is malformed. */
export function proxyFor(location: Location, env: NodeJS.ProcessEnv = process.env): HttpProxy | undefined {
  if (!/^https?$/.test(location.scheme) || isThisMachine(location.host)) return undefined;
  const exemptions = firstSet(env, "no_proxy")?.value.split(/[\s,]+/) ?? [];
  if (exemptions.some((entry) => entry !== "" && exempts(entry, location))) return undefined;
  return proxyOfScheme(location.scheme, env);
}

/**
 * Returns the proxy variables for a script whose output a build can read. A proxy with credentials is left out, since
 * the script could print them.
 */
export function proxyVariablesForScript(env: NodeJS.ProcessEnv = process.env): Record<string, string> {
  const exemptions = firstSet(env, "no_proxy")?.value;
  if (exemptions === "*") return {};
  const proxies = ["http", "https"].flatMap((scheme) => {
    const proxy = proxyOfScheme(scheme, env);
    return proxy && !proxy.hasCredentials ? [[`${scheme}_proxy`, proxy.origin]] : [];
  });
  if (proxies.length === 0) return {};
  const noProxy = ["localhost,127.0.0.1,::1", exemptions ?? []].flat().join();
  return { ...Object.fromEntries(proxies), no_proxy: noProxy };
}
