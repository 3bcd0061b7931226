import type { Commented } from "../manifest/comment.js";
import { ManifestError, type PositionedManifest } from "../manifest/manifest.js";
import { parsePositionedManifestList } from "../manifest/parse.js";
import { parseEmail } from "./build-settings.js";
import { InvalidValue } from "./error.js";
import {
  isRelativeLocation,
  parseLocation,
  parseRepositoryType,
  type RepositoryType,
  relativeLocationType,
} from "./location.js";
import { parseStandardVersion } from "./standard-version.js";
import { nonEmpty, Values } from "./values.js";

/** A link to another repository. A `prerequisite` provides dependencies; a `complement` counts as part of this one. */
export interface RepositoryLink {
  readonly role: "prerequisite" | "complement";
  /** The location as it was written. It may be relative, in which case `resolveLocation` completes it. */
  readonly location: string;
  readonly type: RepositoryType;
  /** The SHA-256 fingerprint of the linked repository's certificate, in upper case with colons. */
  readonly trust?: string | undefined;
}

/** The values with which a repository describes itself in its `repositories.manifest`. */
interface RepositoryDetails {
  readonly url?: string | undefined;
  readonly email?: Commented | undefined;
  readonly summary?: string | undefined;
  readonly description?: string | undefined;
  /** The certificate in PEM form, if the repository is signed. */
  readonly certificate?: string | undefined;
}

export interface RepositoriesManifest extends RepositoryDetails {
  readonly minBpkgVersion?: string | undefined;
  readonly links: readonly RepositoryLink[];
}

/** Parses a `repositories.manifest`, skipping unknown names as `bpkg fetch` does. Throws nothing but `ManifestError`. */
export function parseRepositoriesManifest(input: string | Uint8Array): RepositoriesManifest {
  const manifests = parsePositionedManifestList(input);
  const [first] = manifests;
  if (!first)
    throw new ManifestError("start of manifest expected: the first line must be ': 1'", { line: 1, column: 1 });

  const hasHeader = /^(min-bpkg-version|compression)$/.test(first.pairs[0]?.name ?? "");
  const minBpkgVersion = hasHeader ? new Values(first).one("min-bpkg-version", readMinVersion) : undefined;
  const links: RepositoryLink[] = [];
  let details: RepositoryDetails | undefined;
  for (const manifest of manifests.slice(hasHeader ? 1 : 0)) {
    const values = new Values(manifest);
    const role = values.one("role", readRole) ?? "base";
    if (role !== "base") links.push(readLink(values, role, manifest));
    else if (details)
      throw new ManifestError("only one entry can be without a role, or have the role base", manifest.start);
    else details = readDetails(values);
  }
  return { ...details, minBpkgVersion, links };
}

function readMinVersion(value: string): string {
  parseStandardVersion(value);
  return value;
}

function readRole(value: string): RepositoryLink["role"] | "base" {
  if (value === "base" || value === "prerequisite" || value === "complement") return value;
  throw new InvalidValue("a role is base, prerequisite or complement");
}

function readDetails(values: Values): RepositoryDetails {
  values.forbid(["location", "trust"], "without 'role: prerequisite' or 'role: complement'");
  return {
    url: values.one("url", nonEmpty),
    email: values.one("email", (value) => parseEmail("email", value)),
    summary: values.one("summary", nonEmpty),
    description: values.one("description", nonEmpty),
    certificate: values.one("certificate", nonEmpty),
  };
}

function readLink(values: Values, role: RepositoryLink["role"], manifest: PositionedManifest): RepositoryLink {
  values.forbid(["url", "email", "summary", "description", "certificate"], `for a ${role}`);
  const statedType = values.one("type", parseRepositoryType);
  const link = values.one("location", (location, pair) => {
    if (!isRelativeLocation(location)) return { role, location, type: parseLocation(location, statedType).type };
    return { role, location: nonEmpty(location, pair), type: statedType ?? relativeLocationType(location) };
  });
  if (!link) throw new ManifestError(`the ${role} has no location`, manifest.start);
  if (link.type !== "pkg") values.forbid(["trust"], `for a ${link.type} repository`);
  return { ...link, trust: values.one("trust", readFingerprint) };
}

export function readFingerprint(value: string): string {
  if (/^[0-9a-f]{2}(:[0-9a-f]{2}){31}$/i.test(value)) return value.toUpperCase();
  throw new InvalidValue("a fingerprint is 32 pairs of hexadecimal digits, joined by ':'");
}
