import { Refusal } from "../../platform/errors/refusal.js";
import { ifValid } from "../error.js";
import { packageNameProblem } from "../name.js";
import { canonicalTarget } from "../target.js";
import { parseVersion } from "../version.js";

/** The values that together identify a build. */
export interface BuildKey {
  /** The id of the CI request. It is empty for a published package. */
  readonly tenant: string;
  readonly name: string;
  readonly version: string;
  readonly target: string;
  readonly targetConfig: string;
  readonly packageConfig: string;
  readonly toolchainName: string;
  readonly toolchainVersion: string;
}

/** One attempt at a build. The agent sends its text form back with the result and with each upload. */
export interface BuildSession extends BuildKey {
  /** When the attempt began, in nanoseconds since 1970. It is a string because it is too large for a number. */
  readonly stamp: string;
}

/** The longest part of a session id, in bytes. Session ids are indexed, and PostgreSQL refuses long index keys. */
export const MAX_PART_LENGTH = 255;

/** Whether `text` can be one of the slash-separated parts of a session id, which also appear in a log's URL. */
export const fitsSession = (text: string): boolean =>
  Buffer.byteLength(text) <= MAX_PART_LENGTH && !/[/\p{Cc}]|^\.\.?$/u.test(text);

const PARTS: readonly (readonly [keyof BuildKey, string])[] = [
  ["tenant", "tenant"],
  ["name", "package name"],
  ["version", "package version"],
  ["target", "target"],
  ["targetConfig", "target configuration name"],
  ["packageConfig", "package configuration name"],
  ["toolchainName", "toolchain name"],
  ["toolchainVersion", "toolchain version"],
];

export const formatBuildKey = (key: BuildKey): string => PARTS.map(([field]) => key[field]).join("/");
export const formatSession = (session: BuildSession): string => `${formatBuildKey(session)}/${session.stamp}`;

const isVersion = (text: string): boolean => ifValid(() => parseVersion(text)) !== undefined;

/** Returns the reason why the key cannot form a session id, or `undefined` if it can. */
export function buildKeyProblem(key: BuildKey): string | undefined {
  for (const [field, label] of PARTS) {
    if (key[field] === "" && field !== "tenant") return `empty ${label}`;
    if (!fitsSession(key[field])) return `invalid ${label}: it must fit in one part of a path`;
  }
  const nameProblem = packageNameProblem(key.name);
  if (nameProblem) return `invalid package name: ${nameProblem}`;
  if (!isVersion(key.version)) return "invalid package version: expected one such as 1.2.3";
  if (!canonicalTarget(key.target)) return "invalid target: expected a triplet such as x86_64-linux-gnu";
  return isVersion(key.toolchainVersion) ? undefined : "invalid toolchain version: expected one such as 0.17.0";
}

export const invalidSession = (why: string): Refusal => new Refusal(400, `invalid session: ${why}`);

/** Parses a session id without checking that the session exists. Its tenant must be the one in the request's URL. */
export function parseSession(text: string, urlTenant: string): BuildSession {
  const parts = text.split("/");
  const [tenant = "", name = "", version = "", target = "", targetConfig = "", packageConfig = ""] = parts;
  const [toolchainName = "", toolchainVersion = "", ...rest] = parts.slice(6);
  if (parts.length > 1 && tenant !== urlTenant) throw invalidSession("tenant mismatch");
  if (rest.length === 0) throw invalidSession(`no ${PARTS[parts.length]?.[1] ?? "timestamp"}`);

  const key = { tenant, name, version, target, targetConfig, packageConfig, toolchainName, toolchainVersion };
  const problem = buildKeyProblem(key);
  if (problem) throw invalidSession(problem);

  const stamp = rest.join("/");
  if (!/^\d/.test(stamp)) throw invalidSession("invalid timestamp: not a number");
  if (!/^\d+$/.test(stamp)) throw invalidSession("invalid timestamp: trailing junk");
  if (BigInt(stamp) >= 2n ** 64n) throw invalidSession("invalid timestamp: out of range");
  return { ...key, stamp };
}
