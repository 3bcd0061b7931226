import { json } from "node:stream/consumers";
import { z } from "zod";
import { ifValid } from "../build2/error.js";
import { parseLocation, type RepositoryLocation } from "../build2/location.js";
import { sectionIn, sectionLocation } from "../build2/pkg-location.js";
import type { AllowList } from "../platform/net/allow-list.js";
import { fetchChunks } from "../platform/net/fetch.js";
import { describeUrl } from "../platform/net/location.js";
import { SourceError } from "./source.js";

const LIMITS = { maxBytes: 4 * 1024 * 1024, timeoutSeconds: 60 };

/** The values of `/-/mirror` that a client needs. */
const listSchema = z.object({
  mirrors: z.array(
    z.object({
      name: z.string().regex(/^[\w-]+$/),
      origin: z.string(),
      fingerprint: z.string().nullable(),
      sections: z.array(z.object({ name: z.string(), originFingerprint: z.string().nullable() })),
    }),
  ),
});

/** A site's copy of one repository. */
export interface MirroredRepository {
  readonly location: RepositoryLocation;
  /** The fingerprint of the site's certificate, if the site signs the copy. */
  readonly fingerprint: string | undefined;
  /** The fingerprint of the certificate that the site verified the original with. */
  readonly originFingerprint: string | undefined;
}

export type MirrorLookup = (original: RepositoryLocation) => MirroredRepository | undefined;

/** Returns the URL under which the site at this root URL has its mirrors. */
export function mirrorsUrl(site: string): URL {
  const url = new URL(site);
  return Object.assign(url, { pathname: `${url.pathname.replace(/\/$/, "")}/-/mirror`, search: "", hash: "" });
}

/** Asks a site which repositories it mirrors. `url` comes from `mirrorsUrl`, and may hold credentials. */
export async function fetchMirrorList(url: URL, allowList: AllowList, signal: AbortSignal): Promise<MirrorLookup> {
  const body = await json(fetchChunks(url, { ...LIMITS, allowList, signal })).catch((error) => {
    if (!(error instanceof SyntaxError)) throw error;
  });
  const mirrors = listSchema.safeParse(body).data?.mirrors;
  if (!mirrors) throw new SourceError(`${describeUrl(url)} is no list of mirrors; is this the root of a brep server?`);

  return (original) => {
    for (const { name, origin, fingerprint, sections } of mirrors) {
      const wanted = ifValid(() => sectionIn(parseLocation(origin, "pkg"), original));
      const section = sections.find((each) => each.name === wanted);
      if (!section) continue;
      return {
        location: sectionLocation(parseLocation(`${url.href}/${name}/1`, "pkg"), section.name),
        fingerprint: fingerprint ?? undefined,
        originFingerprint: section.originFingerprint ?? undefined,
      };
    }
    return undefined;
  };
}
