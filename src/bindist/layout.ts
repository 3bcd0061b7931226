// ROOT/[TENANT/]DISTRIBUTION/OS-RELEASE/PROJECT/NAME/VERSION/CONFIG is a link to the snapshot CONFIG-TIMESTAMP[-N]
// beside it. Whatever else we keep under ROOT has a name that starts with a dot.

import { quote } from "../bpkg/error.js";
import { Refusal } from "../errors/refusal.js";

/** Where the server serves the root, below its own. */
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
  // Expiry would take it for a snapshot.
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

/** As `sha256sum -b` prints them. */
export const formatChecksums = (checksums: readonly Checksum[]): string =>
  checksums.map(({ name, sha256sum }) => `${sha256sum} *${name}\n`).join("");

export const parseChecksums = (text: string): Checksum[] =>
  [...text.matchAll(/^([0-9a-f]{64}) [ *](?:\.\/)?([^./\n][^/\n]*)$/gm)].map(([, sha256sum = "", name = ""]) => ({
    name,
    sha256sum,
  }));
