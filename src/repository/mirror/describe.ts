import { describeCertificate } from "../../build2/certificate.js";
import { isRelativeLocation } from "../../build2/location.js";
import { parseRepositoriesManifest } from "../../build2/repositories-manifest.js";
import { hideCredentials } from "../../platform/net/credentials.js";
import { labelOf } from "../release.js";
import { mirrorPath } from "./links.js";
import type { Mirror } from "./mirror.js";

/** Describes a mirror for `/-/mirror` and `brep repo mirror status`. `base` is the site's root, with a final slash. */
export async function describeMirror(mirror: Mirror, base: string) {
  const { name, origin, reader, store } = mirror;
  const [{ sections, held }, view] = [await reader.contents(), await reader.view()];
  const links = [...view.sections.values()].flatMap((text) => parseRepositoriesManifest(text).links);
  const outside = links.filter(({ location }) => !isRelativeLocation(location));
  const listed = new Set(held.length > 0 ? view.releases : []);
  const { checked, problem } = await mirror.status();
  return {
    name,
    origin,
    fingerprint: view.certificate === undefined ? null : describeCertificate(view.certificate).fingerprint,
    checked: checked === undefined ? null : new Date(checked).toISOString(),
    ageSeconds: checked === undefined ? null : Math.max(0, Math.round((Date.now() - checked) / 1000)),
    problem: problem ?? null,
    sections: sections.map((section) => ({
      name: section.name,
      location: base + mirrorPath(name, section.name),
      originFingerprint: section.fingerprint ?? null,
    })),
    versions: view.releases.length,
    archives: (await store.kept()).size,
    held: [...new Set(held.filter((release) => listed.has(release)).map(labelOf))],
    unmirrored: [...new Set(outside.map(({ location }) => hideCredentials(location)))],
  };
}

export type MirrorDescription = Awaited<ReturnType<typeof describeMirror>>;

/** Returns what an operator should know about a mirror that works. */
export function noticesOf({ held, unmirrored }: MirrorDescription): string[] {
  return [
    ...held.map((label) => `the origin has dropped or changed ${label}; the kept archive stays listed`),
    ...unmirrored.map(
      (location) => `clients must still reach ${location}, which the origin links to and no mirror names`,
    ),
  ];
}
