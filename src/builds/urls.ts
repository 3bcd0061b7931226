import type { BuildKey } from "../build2/protocol/session.js";

// `site` is the scheme, host and root, or the root alone; it ends in a slash.

/** A `+` is safe in a path, and versions read better with it. */
const segment = (text: string): string => encodeURIComponent(text).replaceAll("%2B", "+");

function tenantDirectory(site: string, tenant: string): string {
  return tenant === "" ? site : `${site}@${segment(tenant)}/`;
}

/** What `?function` is appended to. As upstream writes it: with a final slash only if the path is nothing else. */
export function tenantUrl(site: string, tenant: string): string {
  const directory = tenantDirectory(site, tenant);
  return /^(\w+:\/\/[^/]*)?\/$/.test(directory) ? directory : directory.slice(0, -1);
}

export function logUrl(site: string, key: BuildKey, operation?: string): string {
  const { name, version, target, targetConfig, packageConfig, toolchainName, toolchainVersion } = key;
  const parts = [name, version, "log", target, targetConfig, packageConfig, toolchainName, toolchainVersion];
  return tenantDirectory(site, key.tenant) + [...parts, ...(operation ? [operation] : [])].map(segment).join("/");
}

/** Without its `reason`. */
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
