import { createReadStream } from "node:fs";
import { sha256Of } from "../fsops/sha256.js";
import { type VerifiedArchive, type VerifyOptions, verifyArchive } from "./verify/verify-archive.js";

const CHUNK_BYTES = 256 * 1024;

interface Digest {
  readonly sha256sum: string;
  readonly size: number;
}

/** An archive that passed verification. */
export interface PackageArchive extends Digest, VerifiedArchive {
  readonly file: string;
}

export async function digestOf(file: string, signal?: AbortSignal): Promise<Digest> {
  const content = createReadStream(file, { signal, highWaterMark: CHUNK_BYTES });
  const sha256sum = await sha256Of(content);
  return { sha256sum, size: content.bytesRead };
}

/** Verifies an archive and computes its checksum. Throws `InvalidArchive` if it is not a valid package. */
export async function readPackageArchive(file: string, options: VerifyOptions): Promise<PackageArchive> {
  const [verified, digest] = await Promise.all([verifyArchive(file, options), digestOf(file, options.signal)]);
  return { file, ...verified, ...digest };
}
