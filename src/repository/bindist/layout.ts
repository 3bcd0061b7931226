// Each upload of binary packages is stored in a directory called a snapshot, named CONFIG-TIMESTAMP[-N]. Beside it, the
// link ROOT/[TENANT/]DISTRIBUTION/OS-RELEASE/PROJECT/NAME/VERSION/CONFIG points to the latest snapshot. Our own files
// under ROOT, such as locks, have names that start with a dot.

import { quote } from "../../build2/error.js";
import { Refusal } from "../../platform/errors/refusal.js";

/** The URL path at which `bindist-root` is served, relative to the site's root. */
export const BINDIST_PATH = "-/bindist/";
export const CHECKSUMS_FILE = "packages.sha256";

const LONGEST_NAME_BYTES = 255;
const TIMESTAMP = String.raw`\d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ`;
const SNAPSHOT = new RegExp(`^(.+)-(${TIMESTAMP})(?:-\\d+)?$`);

export const isTimestamp = (text: string): boolean => new RegExp(`^${TIMESTAMP}$`).test(text);

export const snapshotName = (config: string, timestamp: string, number: number | undefined): string =>
  [config, timestamp, ...(number === undefined ? [] : [number])].join("-");

export function parseSnapshotName(name: string): { config: string; timestamp: string } | undefined {
  const [, config, timestamp] = SNAPSHOT.exec(name) ?? [];
  return config && timestamp ? { config, timestamp } : undefined;
}

function nameProblem(name: string, room: number): string | undefined {
  if (name.startsWith(".")) return "it starts with a dot";
  if (/[/\\\p{Cc}]/u.test(name)) return "it holds a slash, a backslash or a control character";
  if (Buffer.byteLength(name) > room) return `it is longer than ${room} bytes`;
  // The removal of expired snapshots would mistake a directory with such a name for a snapshot.
  return SNAPSHOT.test(name) ? "it ends with a timestamp" : undefined;
}

/** Returns `name` if it can be one component of a path under the root, and throws a 400 `Refusal` if not. */
export function checkedName(what: string, name: string, reservedBytes = 0): string {
  const problem = nameProblem(name, LONGEST_NAME_BYTES - reservedBytes);
  if (problem) throw new Refusal(400, `invalid ${what} ${quote(name)}: ${problem}`);
  return name;
}

export interface Checksum {
  readonly name: string;
  readonly sha256sum: string;
}

/** Formats checksums as `sha256sum -b` prints them. */
export const formatChecksums = (checksums: readonly Checksum[]): string =>
  checksums.map(({ name, sha256sum }) => `${sha256sum} *${name}\n`).join("");

export const parseChecksums = (text: string): Checksum[] =>
  [...text.matchAll(/^([0-9a-f]{64}) [ *](?:\.\/)?([^./\n][^/\n]*)$/gm)].map(([, sha256sum = "", name = ""]) => ({
    name,
    sha256sum,
  }));
