import { subtle } from "node:crypto";
import { statSync } from "node:fs";
import { readFile } from "node:fs/promises";
import path from "node:path";
import { certificateProblem, describeCertificate, isSignedBy } from "../../build2/certificate.js";
import { FileError, failInFile, inFile } from "../../build2/file-error.js";
import { parseRepositoriesManifest } from "../../build2/repositories-manifest.js";
import { sha256 } from "../../fsops/sha256.js";
import { readProblem } from "../../fsops/usable.js";
import { type Manifest, valueOf } from "../../manifest/manifest.js";
import { parseFirstPositionedManifest, parseManifest, parseManifestList } from "../../manifest/parse.js";
import { serializeManifestList } from "../../manifest/serialize.js";
import { EMPTY, type Snapshot } from "../snapshot.js";
import { PACKAGES, REPOSITORIES, SIGNATURE } from "../store/layout.js";
import type { LoadtabLine } from "./parse.js";
import { type ArchiveFacts, readReleases } from "./releases.js";

/** The checksum of `repositories.manifest` stands within this many bytes of the start of `packages.manifest`. */
const HEADER_BYTES = 4096;

/** Reads a file. A failure is a `FileError`. */
export function readOperatorFile(file: string): Promise<Buffer> {
  return readFile(file).catch((error) => {
    throw new FileError(
      file,
      `the file${readProblem(file)?.slice(file.length) ?? ` cannot be read: ${error.message}`}`,
    );
  });
}

/** `bpkg rep-info` lists the links of a git repository once for each commit. This keeps one of each. */
function mergeCommits(content: Buffer): string {
  const entries = new Map<string | undefined, Manifest>();
  for (const manifest of parseManifestList(content)) entries.set(valueOf(manifest, "location"), manifest);
  return serializeManifestList(entries.size > 0 ? [...entries.values()] : [[]]);
}

/** Checks the copy of a pkg repository against the line's `fingerprint:`, as bpkg checks a remote repository. */
async function authenticate(line: LoadtabLine, pem: string | undefined, repositories: Buffer, index: Buffer) {
  const refusal = (name: string, cause: string) => new FileError(path.join(line.cache, name), cause);
  if (pem === undefined) {
    if (line.fingerprint) throw refusal(REPOSITORIES, "it has no certificate, but the loadtab names a fingerprint");
    return;
  }
  const { fingerprint } = describeCertificate(pem);
  if (line.fingerprint && line.fingerprint !== fingerprint)
    throw refusal(REPOSITORIES, `its certificate has the fingerprint ${fingerprint}, which is not the loadtab's`);

  const file = path.join(line.cache, SIGNATURE);
  const content = await readOperatorFile(file);
  const signature = inFile(file, () => valueOf(parseManifest(content), "signature") ?? "");
  if (!isSignedBy(pem, Buffer.from(await subtle.digest("SHA-256", index)).toString("hex"), signature))
    throw refusal(SIGNATURE, `it is not a signature of this ${PACKAGES} by the repository's certificate`);
  const header = inFile(path.join(line.cache, PACKAGES), () =>
    parseFirstPositionedManifest(index.subarray(0, HEADER_BYTES)),
  );
  if (!header.pairs.some(({ value }) => value === sha256(repositories)))
    throw refusal(PACKAGES, `it was not made for this ${REPOSITORIES}`);
}

/** An archive that the cache lacks has no known size, and counts as published when the index was written. */
function archiveFacts(cache: string): ArchiveFacts {
  const factsOf = (file: string) => {
    try {
      const found = statSync(path.join(cache, file), { throwIfNoEntry: false });
      return found?.isFile() ? { size: found.size, published: Math.floor(found.mtimeMs) } : undefined;
    } catch {
      return undefined;
    }
  };
  const unknown = { size: 0, published: factsOf(PACKAGES)?.published ?? Date.now() };
  return (location) => (location.split("/").includes("..") ? undefined : factsOf(location)) ?? unknown;
}

/** Reads a line's `cache:` directory. Unchanged releases are reused from `known`. It throws only `FileError`. */
export async function readCache(line: LoadtabLine, known: Snapshot): Promise<Snapshot> {
  const { type } = line.location;
  const [repositoriesFile, indexFile] = [path.join(line.cache, REPOSITORIES), path.join(line.cache, PACKAGES)];
  const index = await readOperatorFile(indexFile);
  const repositories = await readOperatorFile(repositoriesFile);
  const text = inFile(repositoriesFile, () => (type === "pkg" ? repositories.toString() : mergeCommits(repositories)));
  const details = inFile(repositoriesFile, () => parseRepositoriesManifest(text));

  const certificate = type === "pkg" ? details.certificate : undefined;
  const problem = certificate && certificateProblem(certificate);
  if (problem) throw new FileError(repositoriesFile, problem);
  if (type === "pkg" && line.fingerprint !== undefined) await authenticate(line, certificate, repositories, index);

  const releases = await readReleases(index, type, known.releases, archiveFacts(line.cache)).catch((error) =>
    failInFile(indexFile, error),
  );
  return { ...EMPTY, releases, sections: new Map([["", text]]), certificate };
}
