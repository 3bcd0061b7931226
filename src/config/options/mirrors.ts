import path from "node:path";
import { InvalidValue } from "../../build2/error.js";
import { parseLocation, type RepositoryLocation } from "../../build2/location.js";
import { splitAtVersion } from "../../build2/pkg-location.js";
import { readFingerprint } from "../../build2/repositories-manifest.js";
import type { Config } from "../config.js";
import { defaulted, type Option, type OptionTable, optional, splitKey } from "../option.js";
import { BadValue, directoryPath, seconds, url } from "../value-types.js";

/** What all `mirror` lines of one name say. */
export interface MirrorSetting {
  readonly name: string;
  /** The origin's location up to its `/1`. It may hold credentials. */
  readonly root: RepositoryLocation;
  readonly sections: readonly string[];
  /** The fingerprints of the certificates that the origin may sign with. There are none for an unsigned origin. */
  readonly trust: readonly string[];
}

function parseLine(line: string): MirrorSetting {
  const [name, value] = splitKey(line);
  // The name is not quoted in the message, because without `NAME=` it is a URL, which may hold a password.
  if (!/^[a-z][a-z\d_-]{0,63}$/.test(name))
    throw new BadValue("expected NAME=URL, with a name of lower-case letters, digits, '_' and '-'");
  const [address = "", ...fingerprints] = value.trim().split(/\s+/);
  try {
    const location = parseLocation(url("https", "http").parse(address, ""), "pkg");
    if (location.query !== undefined) throw new BadValue("the URL may not have a query");
    const { root, section } = splitAtVersion(location);
    return { name, root, sections: [section], trust: fingerprints.map(readFingerprint) };
  } catch (error) {
    throw error instanceof InvalidValue ? new BadValue(error.message) : error;
  }
}

const mirror: Option<readonly MirrorSetting[]> = {
  summary:
    "Serves a copy of the pkg repository at `URL` under `/-/mirror/NAME/1/`. A signed repository needs its " +
    "certificate's fingerprint. Repeat a name for more sections of the same repository.",
  placeholder: "NAME=URL [FINGERPRINT]",
  shape: "keyed",
  initial: () => [],
  add(current, line) {
    const added = parseLine(line);
    const known = current.find(({ name }) => name === added.name);
    const same = current.find(({ root }) => root.canonicalName === added.root.canonicalName);
    if (same && same !== known) throw new BadValue(`that repository is mirrored as ${same.name}; use that name again`);
    if (!known) return [...current, added];
    if (!same) throw new BadValue(`${known.name} names another repository already`);
    const both = (key: "sections" | "trust"): string[] => [...new Set([...known[key], ...added[key]])];
    return current.with(current.indexOf(known), { ...known, sections: both("sections"), trust: both("trust") });
  },
};

export const mirrorOptions = {
  mirror,
  "mirror-dir": optional(directoryPath, "Holds the mirrors. The default is `mirrors` in `state-dir`."),
  "mirror-refresh": defaulted(
    seconds,
    600,
    "How often each mirror's index is refreshed. With 0, which is for a closed network, the server never contacts " +
      "an origin and lists only the versions whose archives it has.",
  ),
} satisfies OptionTable;

/** The directory that has a subdirectory for each mirror, or `undefined` for a site without mirrors. */
export function mirrorDirectory(config: Config): string | undefined {
  return config.mirror.length === 0 ? undefined : (config["mirror-dir"] ?? path.join(config["state-dir"], "mirrors"));
}
