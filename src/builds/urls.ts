import type { BuildKey } from "../build2/protocol/session.js";

// In this file, `site` is the server's root URL or root path, and ends in a slash.

/** Escapes a path segment. A `+` is left as it is, because it is safe in a path and common in versions. */
const segment = (text: string): string => encodeURIComponent(text).replaceAll("%2B", "+");

function tenantDirectory(site: string, tenant: string): string {
  return tenant === "" ? site : `${site}@${segment(tenant)}/`;
}

/** The URL to which a query such as `?build-result` is appended. Like upstream's, it ends in a slash only at `/`. */
export function tenantUrl(site: string, tenant: string): string {
  const directory = tenantDirectory(site, tenant);
  return /^(\w+:\/\/[^/]*)?\/$/.test(directory) ? directory : directory.slice(0, -1);
}

/** It is normalized because it goes into a header, which holds only ASCII. */
export const credentialsUrl = (site: string, tenant: string): string =>
  new URL(`${tenantUrl(site, tenant)}?build-credentials`).href;

/** Where an agent sends a running build's output. It too goes into a header. */
export const liveLogUrl = (site: string, tenant: string): string =>
  new URL(`${tenantUrl(site, tenant)}?build-log`).href;

function buildSegments(key: BuildKey): string[] {
  const { name, version, target, targetConfig, packageConfig, toolchainName, toolchainVersion } = key;
  return [name, version, target, targetConfig, packageConfig, toolchainName, toolchainVersion].map(segment);
}

const buildPageUrl = (site: string, key: BuildKey, page: "log" | "live"): string =>
  tenantDirectory(site, key.tenant) + buildSegments(key).toSpliced(2, 0, page).join("/");

export const logUrl = (site: string, key: BuildKey, operation?: string): string =>
  buildPageUrl(site, key, "log") + (operation ? `/${segment(operation)}` : "");

/** The page that shows a running build's output. */
export const livePageUrl = (site: string, key: BuildKey): string => buildPageUrl(site, key, "live");

export const buildApiUrl = (site: string, key: BuildKey): string =>
  `${tenantDirectory(site, key.tenant)}-/api/builds/${buildSegments(key).join("/")}`;

/** The URL that forces a rebuild. The caller appends the `reason` parameter. */
export function forceUrl(site: string, key: BuildKey): string {
  const parameters = new URLSearchParams({
    pn: key.name,
    pv: key.version,
    tg: key.target,
    tc: key.targetConfig,
    pc: key.packageConfig,
    tn: key.toolchainName,
    tv: key.toolchainVersion,
  });
  return `${tenantUrl(site, key.tenant)}?build-force&${parameters}`;
}
