import { ifValid } from "../../build2/error.js";
import { nameKey } from "../../build2/name.js";
import type { PackageReference } from "../../build2/package-reference.js";
import { compareVersions, parseVersion } from "../../build2/version.js";
import type { Action, AuditEntry } from "./entry.js";

/** Conditions on an entry, all of which must hold. Times are in milliseconds since 1970. */
export interface AuditFilter {
  readonly action?: readonly Action[];
  readonly package?: PackageReference;
  readonly token?: string;
  readonly by?: string;
  readonly since?: number;
  readonly until?: number;
}

const isAboutToken = ({ action }: AuditEntry): boolean => action.startsWith("token-");

/** A version without a revision stands for all its revisions. */
function isAboutPackage(entry: AuditEntry, { name, version }: PackageReference): boolean {
  const [ownName = "", ownText = ""] = entry.subject.split("/");
  if (isAboutToken(entry) || nameKey(ownName) !== nameKey(name)) return false;
  if (!version) return true;
  const own = ifValid(() => parseVersion(ownText));
  return own !== undefined && compareVersions(own, version, { ignoreRevision: version.revision === undefined }) === 0;
}

function involvesToken(entry: AuditEntry, name: string): boolean {
  const { action, subject, by, details } = entry;
  if (isAboutToken(entry)) return subject === name || details.id === name;
  const owners = action === "owner" ? [details.owner, details.previous] : [];
  return by === `token:${name}` || [details.token, ...owners].includes(name);
}

export function matches(entry: AuditEntry, filter: AuditFilter): boolean {
  const { action, package: reference, token, by, since = -Infinity, until = Infinity } = filter;
  const time = Date.parse(entry.time);
  return (
    time >= since &&
    time < until &&
    (action === undefined || action.includes(entry.action)) &&
    (reference === undefined || isAboutPackage(entry, reference)) &&
    (token === undefined || involvesToken(entry, token)) &&
    (by === undefined || [by, `token:${by}`, `user:${by}`].includes(entry.by))
  );
}
