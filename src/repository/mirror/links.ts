import { posix } from "node:path";
import { describeCertificate } from "../../build2/certificate.js";
import { ifValid } from "../../build2/error.js";
import {
  isRelativeLocation,
  parseLocation,
  parseRepositoryType,
  type RepositoryLocation,
  resolveLocation,
} from "../../build2/location.js";
import { sectionIn } from "../../build2/pkg-location.js";
import type { MirrorSetting } from "../../config/options/mirrors.js";
import { type Manifest, valueOf } from "../../manifest/manifest.js";
import { parseManifestList } from "../../manifest/parse.js";
import { serializeManifestList } from "../../manifest/serialize.js";

/** Returns where a mirror, or one of its sections, is served below the site's root. */
export const mirrorPath = (name: string, section = ""): string => `-/mirror/${name}/1${section && `/${section}`}`;

/** Returns where the site serves its copy of a repository, if one of these mirrors names it. */
export function pathOfCopy(mirrors: readonly MirrorSetting[], original: RepositoryLocation): string | undefined {
  for (const { name, root, sections } of mirrors) {
    const section = sectionIn(root, original);
    if (section !== undefined && sections.includes(section)) return mirrorPath(name, section);
  }
  return undefined;
}

interface Redirection {
  /** Where the repository that has the links is served, below the site's root. */
  readonly path: string;
  /** For a mirror, the original's location, which its relative links are resolved against. */
  readonly original?: RepositoryLocation;
  readonly mirrors: readonly MirrorSetting[];
  /** The site's certificate, with which the mirrors are signed. */
  readonly certificate: string | undefined;
}

function redirected(manifest: Manifest, { path, original, mirrors, certificate }: Redirection): Manifest {
  const [written, statedType] = [valueOf(manifest, "location"), valueOf(manifest, "type")];
  if (written === undefined) return manifest;
  const type = statedType === undefined ? undefined : parseRepositoryType(statedType);
  const target = ifValid(() => (original ? resolveLocation(written, original, type) : parseLocation(written, type)));
  if (!target) return manifest;
  const without = (...names: string[]): Manifest => manifest.filter(([name]) => !names.includes(name));

  const copy = pathOfCopy(mirrors, target);
  if (copy === undefined)
    return isRelativeLocation(written) ? [...without("location"), ["location", target.text]] : manifest;
  // A relative link holds at every address of the site, and lets the client's credentials carry over.
  const location = posix.relative(`/${path}`, `/${copy}`) || ".";
  const trust: Manifest = certificate === undefined ? [] : [["trust", describeCertificate(certificate).fingerprint]];
  return [...without("location", "trust"), ["location", location], ...trust];
}

/** Rewrites a valid `repositories.manifest` so that its links to mirrored repositories lead to the site's copies. */
export function redirectLinks(text: string, redirection: Redirection): string {
  if (redirection.mirrors.length === 0) return text;
  const before = parseManifestList(text);
  const after = before.map((manifest) => redirected(manifest, redirection));
  return after.every((manifest, index) => manifest === before[index]) ? text : serializeManifestList(after);
}
