import { type AptAddress, INDEX_FILE, suiteOf } from "./address.js";
import type { Digest, StoredIndex } from "./index-store.js";

const HOUR_MILLISECONDS = 3600 * 1000;
/** After this long, apt refuses a release file, so an old one cannot be replayed for ever. */
const VALID_MILLISECONDS = 7 * 24 * HOUR_MILLISECONDS;

/**
 * The date for a release file and its signature. It lies in the past, because apt refuses one from the future of its
 * own clock. It is a whole hour, because apt ignores a file that is older than its last, and servers' clocks differ.
 */
export const releaseDate = (): Date => new Date((Math.floor(Date.now() / HOUR_MILLISECONDS) - 1) * HOUR_MILLISECONDS);

/** Formats the text that `InRelease` signs. */
export function releaseText(address: AptAddress, { plain, compressed }: StoredIndex, date: Date): string {
  const entry = ({ sha256sum, size }: Digest, name: string): string => ` ${sha256sum} ${size} ${name}`;
  return [
    "Origin: brep",
    `Label: ${address.tenant === "" ? "Published packages" : `CI request ${address.tenant}`}`,
    `Suite: ${suiteOf(address)}`,
    `Codename: ${suiteOf(address)}`,
    `Date: ${date.toUTCString()}`,
    `Valid-Until: ${new Date(date.getTime() + VALID_MILLISECONDS).toUTCString()}`,
    "Acquire-By-Hash: yes",
    "SHA256:",
    // apt fetches only the compressed index, and checks it again after unpacking.
    entry(plain, "Packages"),
    entry(compressed, INDEX_FILE),
  ].join("\n");
}
