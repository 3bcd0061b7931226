import { createReadStream } from "node:fs";
import { rm } from "node:fs/promises";
import { sha256Of } from "../fsops/sha256.js";

/**
 * Keeps downloads from one fetch to the next. It decides nothing about access, so a caller first has the server agree
 * to the request, or puts the credentials in the key. No method fails: a file that cannot be kept is fetched again.
 */
export interface SourceCache {
  /** Puts the file that is kept under `key` at an unused path, and resolves to whether there was one. Do not change it. */
  restore(key: string, file: string): Promise<boolean>;
  /** Keeps a file, which must not change afterwards. */
  save(key: string, file: string): Promise<void>;
  /** Runs `work` after other fetches of `key`, so that builds which start together download it once. */
  inTurn<T>(key: string, signal: AbortSignal | undefined, work: () => Promise<T>): Promise<T>;
  /** Records that kept files stood in for a download from this location. */
  noteUse(location: string): void;
}

export interface KnownFile {
  /** Where the file comes from, with whatever must be the same for another request to be given it. */
  readonly origin: string;
  /** The origin as it may be shown, without credentials. */
  readonly location: string;
  readonly sha256: string;
  /** The unused path to put it at. */
  readonly file: string;
}

/** Takes a file from the cache, or else calls `download`, which must verify the checksum. Resolves to whether it was kept. */
export async function downloadOnce(
  cache: SourceCache | undefined,
  { origin, location, sha256, file }: KnownFile,
  signal: AbortSignal,
  download: () => Promise<void>,
): Promise<boolean> {
  if (!cache) return download().then(() => false);
  const key = JSON.stringify(["file", origin, sha256]);
  return cache.inTurn(key, signal, async () => {
    if ((await cache.restore(key, file)) && (await sha256Of(createReadStream(file))) === sha256) {
      cache.noteUse(location);
      return true;
    }
    await rm(file, { force: true });
    await download();
    await cache.save(key, file);
    return false;
  });
}
