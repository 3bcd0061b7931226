import { setTimeout as sleep } from "node:timers/promises";
import { FileError, failInFile, inFile } from "../../build2/file-error.js";
import { type RepositoryLocation, withoutCredentials } from "../../build2/location.js";
import { sectionIn, sectionLocation } from "../../build2/pkg-location.js";
import { parseRepositoriesManifest } from "../../build2/repositories-manifest.js";
import type { MirrorSetting } from "../../config/options/mirrors.js";
import { sha256 } from "../../fsops/sha256.js";
import { valueOf } from "../../manifest/manifest.js";
import { parseManifest } from "../../manifest/parse.js";
import { UserError } from "../../platform/errors/user-error.js";
import { FetchError } from "../../platform/net/location.js";
import { authenticate, checkTrust, RETRY_MILLISECONDS } from "../../sources/pkg-repository.js";
import { resolveLinks } from "../../sources/source.js";
import { PACKAGES, REPOSITORIES, SIGNATURE } from "../store/layout.js";
import type { Section } from "./contents.js";
import { parseIndex } from "./entries.js";
import { checksumOf } from "./store.js";

const MAX_SECTIONS = 100;

/** Reads one of a section's index files, from the origin or from an export. */
export type ReadIndexFile = (section: string, file: string) => Promise<Buffer>;

/** A section that has passed all checks. `content` is its `packages.manifest`, unless the mirror has that already. */
export interface ReadSection extends Section {
  readonly content?: Buffer;
}

/** The files of a section disagree, as they do when the origin changes between two requests. */
class Mismatch extends UserError {}

async function readFiles(read: ReadIndexFile, name: string, known: Section | undefined): Promise<ReadSection> {
  const signature = await read(name, SIGNATURE).then(String, (error) => {
    // Only a signed repository must have this file. Some hosts answer 403 for a file that is missing.
    if (error instanceof FetchError && (error.status === 404 || error.status === 403)) return undefined;
    throw error;
  });
  // The signature names the checksum of the index, and the index that of the third file. So nothing has changed.
  if (known && signature !== undefined && signature === known.signature) return known;

  const repositories = await read(name, REPOSITORIES);
  inFile(REPOSITORIES, () => parseRepositoriesManifest(repositories.toString()));
  const content = await read(name, PACKAGES);
  const packages = await checksumOf([content]);
  const index =
    known?.packages === packages
      ? { repositories: sha256(known.repositories), releases: known.releases }
      : await parseIndex(name, content, known?.releases ?? []).catch((error) => failInFile(PACKAGES, error));
  if (index.repositories !== sha256(repositories))
    throw new Mismatch(`${PACKAGES} was not made for its ${REPOSITORIES}`);
  const section = { name, repositories: repositories.toString(), packages, releases: index.releases, content };

  const signed = signature === undefined ? undefined : signedChecksum(signature);
  if (signed === packages) return { ...section, signature };
  if (parseRepositoriesManifest(repositories).certificate === undefined) return section;
  throw new Mismatch(`${SIGNATURE} ${signature === undefined ? "is missing" : `was not made for its ${PACKAGES}`}`);
}

/** Some servers answer the request for a missing file with a page, so this need not be a manifest. */
function signedChecksum(signature: string): string | undefined {
  try {
    return valueOf(parseManifest(signature), "sha256sum");
  } catch {
    return undefined;
  }
}

async function readSteadily(read: ReadIndexFile, name: string, known: Section | undefined): Promise<ReadSection> {
  for (const delay of RETRY_MILLISECONDS) {
    try {
      return await readFiles(read, name, known);
    } catch (error) {
      if (!(error instanceof Mismatch)) throw error;
      await sleep(delay);
    }
  }
  return readFiles(read, name, known);
}

function signerOf({ packages, signature = "" }: Section, certificate: string, location: RepositoryLocation): string {
  return authenticate(certificate, location, packages, valueOf(parseManifest(signature), "signature") ?? "");
}

/**
 * Reads the configured sections, and every section of the origin that they link to, and checks each as bpkg would.
 * Throws a `UserError` if any of them fails.
 */
export async function readSections(
  setting: MirrorSetting,
  read: ReadIndexFile,
  known: readonly Section[],
): Promise<ReadSection[]> {
  const root = withoutCredentials(setting.root);
  const wanted = new Map(setting.sections.map((name) => [name, setting.trust]));
  const sections: ReadSection[] = [];
  for (const [name, trust] of wanted) {
    if (wanted.size > MAX_SECTIONS) throw new UserError(`${root.text} links to more than ${MAX_SECTIONS} sections`);
    const location = sectionLocation(root, name);
    try {
      const previous = known.find((each) => each.name === name);
      const section = await readSteadily(read, name, previous);
      const { certificate, links } = parseRepositoriesManifest(section.repositories);
      const fingerprint = certificate && signerOf(section, certificate, location);
      if (fingerprint && trust.length === 0)
        throw new UserError(`it is signed; to trust it, put ${fingerprint} after its URL in the mirror option`);
      checkTrust(location, fingerprint, trust);

      const complements: string[] = [];
      for (const link of resolveLinks(links, location)) {
        const linked = sectionIn(root, link.location);
        if (linked === undefined) continue;
        if (link.role === "complement") complements.push(linked);
        // As in bpkg, a repository that is trusted may name the certificate of one that it links to.
        if (!wanted.has(linked)) wanted.set(linked, link.trust === undefined ? trust : [...trust, link.trust]);
      }
      sections.push({ ...section, fingerprint, complements });
    } catch (error) {
      if (error instanceof FileError) throw new UserError(`${location.text}/${error.message}`);
      const lacksLocation = error instanceof UserError && !error.message.includes("://");
      throw lacksLocation ? new UserError(`${location.text}: ${error.message}`) : error;
    }
  }
  return sections;
}
