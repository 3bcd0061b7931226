import { type KeyObject, privateEncrypt } from "node:crypto";
import { sha256 } from "../fsops/sha256.js";
import { serializeManifest } from "../manifest/serialize.js";
import type { Release } from "./release.js";

/** Returns the header of `packages.manifest`, which holds the checksum of the section's `repositories.manifest`. */
export function indexHeader(repositories: string): Buffer {
  return Buffer.from(serializeManifest([["sha256sum", sha256(repositories)]]));
}

/** Returns `signature.manifest`. An unsigned repository has one with only the checksum, which bpkg's cache needs. */
export function signatureManifest(indexChecksum: string, key: KeyObject | undefined): string {
  if (!key) return serializeManifest([["sha256sum", indexChecksum]]);
  // bpkg signs the checksum's 64 characters with the bare RSA operation; it rejects an ordinary RSA-SHA256 signature.
  const signature = privateEncrypt(key, Buffer.from(indexChecksum)).toString("base64");
  return serializeManifest([
    ["sha256sum", indexChecksum],
    ["signature", signature.replace(/.{76}(?=.)/g, "$&\n")],
  ]);
}

/** Returns a section's `packages.manifest` as a list of buffers: the header, and then each release's entry. */
export function indexPieces(releases: readonly Release[], section: string, repositories: string): Buffer[] {
  const entries = releases.filter((release) => release.section === section).map(({ entry }) => entry);
  return [indexHeader(repositories), ...entries];
}
