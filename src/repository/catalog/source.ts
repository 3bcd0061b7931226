import { type Certificate, describeCertificate } from "../../build2/certificate.js";
import { isRelativeLocation, parseLocation, withoutCredentials } from "../../build2/location.js";
import { compareAscii } from "../../build2/name.js";
import { parseRepositoriesManifest, type RepositoryLink } from "../../build2/repositories-manifest.js";
import type { OtherRepository } from "../other.js";
import type { Snapshot } from "../snapshot.js";

export interface Section {
  /** The name is empty for the section that lies directly under `1/`. */
  readonly name: string;
  readonly summary: string | undefined;
  readonly description: string | undefined;
  readonly email: string | undefined;
  readonly url: string | undefined;
  /** The other repositories that the section links to, both prerequisites and complements. */
  readonly prerequisites: readonly RepositoryLink[];
}

/** One repository whose packages the catalog lists, at one moment. */
export interface CatalogSource {
  /** This is `undefined` for the site's own repository. */
  readonly other: OtherRepository | undefined;
  readonly snapshot: Snapshot;
  readonly sections: readonly Section[];
  readonly certificate: Certificate | undefined;
}

/** A link without credentials stays as it was written. */
function showable(link: RepositoryLink): RepositoryLink {
  const location = isRelativeLocation(link.location) ? undefined : parseLocation(link.location, link.type);
  return location?.user ? { ...link, location: withoutCredentials(location).text } : link;
}

function describeSection([name, text]: [string, string]): Section {
  const { summary, description, email, url, links } = parseRepositoriesManifest(text);
  return { name, summary, description, email: email?.value, url, prerequisites: links.map(showable) };
}

/** Describes a repository. What has not changed is taken from `old`, its description at an earlier moment. */
export function describeSource(other: OtherRepository | undefined, snapshot: Snapshot, old?: CatalogSource) {
  if (old?.snapshot === snapshot) return old;
  const pem = snapshot.certificate;
  const source: CatalogSource = {
    other,
    snapshot,
    sections: [...snapshot.sections].map(describeSection).sort((a, b) => compareAscii(a.name, b.name)),
    certificate: pem === old?.certificate?.pem ? old?.certificate : pem ? describeCertificate(pem) : undefined,
  };
  return source;
}
