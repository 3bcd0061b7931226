import { createHash } from "node:crypto";
import { createReadStream } from "node:fs";
import type { PackageManifest } from "../bpkg/package/model.js";
import type { Manifest } from "../manifest/manifest.js";
import { verifyArchive } from "./verify/verify-archive.js";

export interface Digest {
  readonly sha256sum: string;
  readonly size: number;
}

/** An archive that passed verification. */
export interface PackageArchive extends Digest {
  readonly file: string;
  readonly manifest: PackageManifest;
  /** As `bpkg pkg-verify --deep --manifest` prints them. */
  readonly values: Manifest;
}

export async function digestOf(file: string): Promise<Digest> {
  const hash = createHash("sha256");
  let size = 0;
  for await (const chunk of createReadStream(file)) {
    hash.update(chunk);
    size += chunk.length;
  }
  return { sha256sum: hash.digest("hex"), size };
}

/** Throws `InvalidArchive`. */
export async function readPackageArchive(
  file: string,
  options: Parameters<typeof verifyArchive>[1],
): Promise<PackageArchive> {
  const [{ manifest, values }, digest] = await Promise.all([verifyArchive(file, options), digestOf(file)]);
  return { file, manifest, values, ...digest };
}
