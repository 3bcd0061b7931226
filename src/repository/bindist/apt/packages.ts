import { readFile } from "node:fs/promises";
import path from "node:path";
import { unlessMissing } from "../../../fsops/system-error.js";
import { CHECKSUMS_FILE, parseChecksums, parseSnapshotName } from "../layout.js";
import { linksIn, type PackageVersion, subdirectories } from "../list.js";
import { targetOf } from "../store.js";
import { type AptAddress, configurationOf, DEBIAN, isPlainName, suiteOf } from "./address.js";
import { latestContents, type Reading } from "./contents.js";

/** How many directories are read at once. More would make other requests wait longer for the file system's threads. */
const READS_AT_ONCE = 8;

/** The latest upload of one version, for one CPU. */
export interface LatestUpload extends PackageVersion {
  readonly link: string;
  readonly timestamp: string;
}

const directoryOf = (root: string, { tenant, osRelease }: AptAddress): string =>
  path.join(root, tenant, DEBIAN, osRelease);

/** Yields what `read` gives for each item, in order, and reads a few ahead. */
async function* readEach<Item, Read>(items: readonly Item[], read: (item: Item) => Promise<Read>): AsyncIterable<Read> {
  for (let start = 0; start < items.length; start += READS_AT_ONCE) {
    yield* await Promise.all(items.slice(start, start + READS_AT_ONCE).map(read));
  }
}

/** Lists the uploads that belong in a repository, newest first. */
export async function latestUploads(root: string, address: AptAddress): Promise<LatestUpload[]> {
  const uploads: LatestUpload[] = [];
  async function walk(names: readonly string[]): Promise<void> {
    const directory = path.join(directoryOf(root, address), ...names);
    const [project = "", name = "", version] = names;
    if (version === undefined) {
      const children = (await subdirectories(directory)).filter(isPlainName);
      for await (const _ of readEach(children, (child) => walk([...names, child])));
      return;
    }
    for (const config of await linksIn(directory)) {
      if (configurationOf(config) !== address.configuration) continue;
      const link = path.join(directory, config);
      const timestamp = parseSnapshotName((await targetOf(link)) ?? "")?.timestamp;
      if (timestamp) uploads.push({ tenant: address.tenant, project, name, version, link, timestamp });
    }
  }
  await walk([]);
  return uploads.sort((one, other) => (one.timestamp + one.link < other.timestamp + other.link ? 1 : -1));
}

/** Yields the text of a repository's `Packages` index, one upload at a time. */
export async function* indexText(
  address: AptAddress,
  uploads: readonly LatestUpload[],
  reading: Reading,
): AsyncIterable<string> {
  // Each CPU's build uploads the packages that are for all architectures. The newest copy is listed.
  const listed = new Set<string>();
  const read = async (upload: LatestUpload) => ({ upload, contents: await latestContents(upload.link, reading) });
  for await (const { upload, contents } of readEach(uploads, read)) {
    const pool = [suiteOf(address), "pool", upload.project, upload.name, upload.version].join("/");
    let text = "";
    for (const { name, version, architecture, fields, size, sha256sum } of contents?.packages ?? []) {
      const key = `${name} ${version} ${architecture}`;
      if (listed.has(key)) continue;
      listed.add(key);
      // A file is named by its hash, so a client with an old index cannot be sent a rebuilt file in its place.
      text += `${fields}Filename: ${pool}/${sha256sum}.deb\nSize: ${size}\nSHA256: ${sha256sum}\n\n`;
    }
    if (text) yield text;
  }
}

/** Finds the package with this hash among a version's snapshots, which include earlier ones if those are kept. */
export async function findPackage(
  root: string,
  address: AptAddress,
  { project, name, version }: PackageVersion,
  sha256sum: string,
): Promise<string | undefined> {
  const directory = path.join(directoryOf(root, address), project, name, version);
  for (const snapshot of (await subdirectories(directory)).reverse()) {
    const config = parseSnapshotName(snapshot)?.config;
    if (config === undefined || configurationOf(config) !== address.configuration) continue;
    const checksums = await unlessMissing(readFile(path.join(directory, snapshot, CHECKSUMS_FILE), "utf8"));
    const found = parseChecksums(checksums ?? "").find((file) => file.sha256sum === sha256sum);
    if (found) return path.join(directory, snapshot, found.name);
  }
  return undefined;
}
