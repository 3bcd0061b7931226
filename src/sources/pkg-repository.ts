import { createReadStream } from "node:fs";
import { open, rm, stat } from "node:fs/promises";
import path from "node:path";
import { setTimeout as delay } from "node:timers/promises";
import { certificateProblem, describeCertificate, isSignedBy } from "../build2/certificate.js";
import { failInFile, inFile } from "../build2/file-error.js";
import { type RepositoryLocation, withoutCredentials } from "../build2/location.js";
import { type IndexedPackage, parsePackageIndex } from "../build2/packages-manifest.js";
import { parseRepositoriesManifest } from "../build2/repositories-manifest.js";
import { formatUrl } from "../build2/url.js";
import { sha256, sha256Of } from "../fsops/sha256.js";
import { valueOf } from "../manifest/manifest.js";
import { parseManifest } from "../manifest/parse.js";
import { extractTar } from "../platform/archive/extract-tar.js";
import { fetchChunks } from "../platform/net/fetch.js";
import { describeUrl } from "../platform/net/location.js";
import { downloadOnce } from "./cache.js";
import type { FetchContext } from "./fetch-context.js";
import { MAX_ENTRIES, MAX_METADATA_BYTES, resolveLinks, SourceError, type SourceRepository } from "./source.js";

/** Reading is retried, because a publish between two requests makes the repository's files disagree briefly. */
export const RETRY_MILLISECONDS = [100, 500];

/** Reads a repository of archives, and checks its index against its signature. */
export async function readPkgRepository(
  context: FetchContext,
  location: RepositoryLocation,
): Promise<SourceRepository> {
  for (let attempt = 0; ; attempt++) {
    const repository = await readOnce(context, location);
    if (typeof repository !== "string") return repository;
    if (attempt === RETRY_MILLISECONDS.length) throw new SourceError(repository);
    await delay(RETRY_MILLISECONDS[attempt]);
  }
}

/** Reads the repository, or returns a string that says which of its files do not match each other. */
async function readOnce(context: FetchContext, location: RepositoryLocation): Promise<SourceRepository | string> {
  // `buffer` of node:stream/consumers would hold several copies of a large index.
  async function read(file: string): Promise<Buffer> {
    const chunks: Buffer[] = [];
    for await (const chunk of chunksOf(context, location, file, MAX_METADATA_BYTES)) chunks.push(chunk);
    return Buffer.concat(chunks);
  }
  const repositoriesFile = await read("repositories.manifest");
  const { certificate, links: written } = inFile("repositories.manifest", () =>
    parseRepositoriesManifest(repositoriesFile),
  );
  const indexFile = await read("packages.manifest");
  const index = await parsePackageIndex(indexFile).catch((error) => failInFile("packages.manifest", error));
  if (index.sha256sum !== sha256(repositoriesFile))
    return "packages.manifest was not made for this repositories.manifest";

  let fingerprint: string | undefined;
  if (certificate) {
    const signatureFile = await read("signature.manifest");
    const signature = inFile("signature.manifest", () => parseManifest(signatureFile));
    if (valueOf(signature, "sha256sum") !== sha256(indexFile))
      return "signature.manifest was not made for this packages.manifest";
    const named = location.isLocal || context.access.isMirror?.(location.url) ? undefined : location;
    fingerprint = authenticate(certificate, named, sha256(indexFile), valueOf(signature, "signature") ?? "");
  }

  const links = resolveLinks(written, location);
  const packages = index.packages.map((manifest) => {
    const subdirectory = `${manifest.name}-${manifest.version.text}`;
    const fetchInto = (directory: string): Promise<void> => unpack(context, location, manifest, directory);
    return { manifest, links, subdirectory, fetchInto };
  });
  return { location, fingerprint, packages, links };
}

/** Throws unless a repository is signed with one of the `trust` fingerprints or, if there are none, is unsigned. */
export function checkTrust(location: RepositoryLocation, fingerprint: string | undefined, trust: readonly string[]) {
  const digits = (text: string): string => text.replaceAll(":", "").toUpperCase();
  if (fingerprint && !trust.some((each) => digits(each) === digits(fingerprint)))
    throw new SourceError(`${withoutCredentials(location).text} is signed with ${fingerprint}, which is not trusted`);
  if (!fingerprint && trust.length > 0 && location.type === "pkg")
    throw new SourceError(`${withoutCredentials(location).text} should be signed, but is not`);
}

/**
 * Verifies the index's signature and returns the certificate's fingerprint. The caller decides whether to trust it.
 * `named` is the location that the certificate must be valid for, if any.
 */
export function authenticate(
  pem: string,
  named: RepositoryLocation | undefined,
  checksum: string,
  signature: string,
): string {
  const problem = certificateProblem(pem, named ? [describeUrl(new URL(named.url))] : []);
  if (problem) throw new SourceError(problem);
  if (isSignedBy(pem, checksum, signature)) return describeCertificate(pem).fingerprint;
  throw new SourceError("the signature of packages.manifest was not made with the repository's certificate");
}

/** Downloads a package archive and verifies its checksum before unpacking any of it. */
async function unpack(
  context: FetchContext,
  location: RepositoryLocation,
  manifest: IndexedPackage,
  directory: string,
): Promise<void> {
  const file = await context.temporaryPath();
  const download = async (): Promise<void> => {
    await using handle = await open(file, "w");
    const chunks = chunksOf(context, location, manifest.location, Number.POSITIVE_INFINITY);
    const checksum = await sha256Of(chunks, (chunk) => handle.writeFile(chunk));
    if (checksum !== manifest.sha256sum)
      throw new SourceError(`${manifest.location} does not have the checksum that the index states`);
  };
  try {
    // The credentials are part of the origin, because a server may show its index to more users than its archives.
    const origin = { origin: location.url, location: withoutCredentials(location).text };
    const archive = { ...origin, sha256: manifest.sha256sum ?? "", file };
    const cache = location.isLocal ? undefined : context.cache;
    if (await downloadOnce(cache, archive, context.access.signal, download)) context.charge((await stat(file)).size);
    await extractTar(file, directory, {
      maxBytes: context.limits.maxBytes,
      maxEntries: MAX_ENTRIES,
      signal: context.access.signal,
    });
  } finally {
    await rm(file, { force: true });
  }
}

/** Returns the URL of a file in a repository, with the location's credentials. */
export function urlOfFile(location: RepositoryLocation, file: string): string {
  const { scheme, user, host, port, query } = location;
  const filePath = path.posix.join("/", location.path, file);
  return formatUrl({ scheme, authority: { user, host, port }, path: filePath.slice(1), query });
}

async function* chunksOf(
  context: FetchContext,
  location: RepositoryLocation,
  file: string,
  limit: number,
): AsyncIterable<Buffer> {
  const url = urlOfFile(location, file);
  if (location.isLocal) {
    context.access.allowList.check(url);
    return yield* createReadStream(path.posix.join(location.path, file));
  }
  const limits = { maxBytes: Math.min(limit, context.bytesLeft), timeoutSeconds: context.limits.timeoutSeconds };
  for await (const chunk of fetchChunks(url, { ...context.access, ...limits })) {
    context.charge(chunk.length);
    yield chunk;
  }
}
