import type { Dirent } from "node:fs";
import { readdir, readFile, readlink, stat } from "node:fs/promises";
import path from "node:path";
import type { Config } from "../../config/config.js";
import { hasCode, unlessMissing } from "../../fsops/system-error.js";
import { BINDIST_PATH, CHECKSUMS_FILE, type Checksum, parseChecksums, parseSnapshotName } from "./layout.js";

export const CI_TENANT = /^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$/;

export interface PackageVersion {
  /** The tenant's id. It is empty or absent for the main repository. */
  readonly tenant?: string;
  readonly project: string;
  readonly name: string;
  readonly version: string;
}

interface BinaryFile extends Checksum {
  readonly size: number;
  /** A URL that always leads to the latest upload of this file. It has no host unless `bindist-url` is set. */
  readonly url: string;
  /** A URL of this particular upload, which works until its snapshot is removed. */
  readonly snapshotUrl: string;
}

/** The latest upload of one configuration. */
export interface Binaries {
  /** The kind of package, such as `debian` or `archive`. */
  readonly distribution: string;
  /** The operating system's name and version, such as `debian12`. */
  readonly osRelease: string;
  /** The configuration's name, such as `x86_64-release`. */
  readonly config: string;
  /** The path of the configuration's link on this machine. */
  readonly link: string;
  /** The time of the upload, in milliseconds since the epoch. */
  readonly uploaded: number;
  readonly checksumsUrl: string;
  readonly files: readonly BinaryFile[];
}

type ConfigBinaries = Omit<Binaries, "distribution" | "osRelease">;
type UrlOf = (...components: string[]) => string;

async function visibleNames(directory: string, isWanted: (entry: Dirent) => boolean): Promise<string[]> {
  const entries = await readdir(directory, { withFileTypes: true }).catch((error) => {
    if (hasCode(error, "ENOENT", "ENOTDIR", "ENAMETOOLONG", "EACCES")) return [];
    throw error;
  });
  const names = entries.filter(isWanted).map(({ name }) => name);
  return names.filter((name) => !name.startsWith(".")).sort();
}

export const subdirectories = (directory: string): Promise<string[]> =>
  visibleNames(directory, (each) => each.isDirectory());
export const linksIn = (directory: string): Promise<string[]> =>
  visibleNames(directory, (each) => each.isSymbolicLink());

async function readConfig(directory: string, config: string, urlOf: UrlOf): Promise<ConfigBinaries | undefined> {
  const link = path.join(directory, config);
  const snapshot = path.relative(directory, path.resolve(directory, await readlink(link)));
  const timestamp = parseSnapshotName(snapshot)?.timestamp;
  if (timestamp === undefined || snapshot.includes("/")) return undefined;
  const checksums = parseChecksums(await readFile(path.join(directory, snapshot, CHECKSUMS_FILE), "utf8"));
  const files = checksums.map(async (file) => ({
    ...file,
    size: (await stat(path.join(directory, snapshot, file.name))).size,
    url: urlOf(config, file.name),
    snapshotUrl: urlOf(snapshot, file.name),
  }));
  const checksumsUrl = urlOf(config, CHECKSUMS_FILE);
  return { config, link, uploaded: Date.parse(timestamp), checksumsUrl, files: await Promise.all(files) };
}

async function readVersion(root: string, baseUrl: string, parents: readonly string[]): Promise<ConfigBinaries[]> {
  const directory = path.join(root, ...parents);
  const urlOf: UrlOf = (...components) => baseUrl + [...parents, ...components].map(encodeURIComponent).join("/");
  const found: ConfigBinaries[] = [];
  for (const config of await linksIn(directory)) {
    // No lock is held, so a new upload may remove the snapshot while we read it. A second read finds the new one.
    const read = (): Promise<ConfigBinaries | undefined> => unlessMissing(readConfig(directory, config, urlOf));
    const binaries = (await read()) ?? (await read());
    if (binaries) found.push(binaries);
  }
  return found;
}

/** Lists a package version's binaries, sorted by distribution (`archive` last), OS release and configuration. */
export async function listBinaries(config: Config, wanted: PackageVersion): Promise<Binaries[]> {
  const root = config["bindist-root"];
  const tenant = wanted.tenant ? [wanted.tenant] : [];
  const tail = [wanted.project, wanted.name, wanted.version];
  if (root === undefined || [...tenant, ...tail].some((name) => /^\.|[/\0]/.test(name))) return [];
  const baseUrl = config["bindist-url"]?.replace(/\/?$/, "/") ?? config.root + BINDIST_PATH;

  // The root holds both the main repository's distributions and the CI tenants' directories. The tenants are skipped,
  // as there may be thousands.
  const distributions = (await subdirectories(path.join(root, ...tenant)))
    .filter((name) => !CI_TENANT.test(name))
    .sort((one, other) => Number(one === "archive") - Number(other === "archive"));
  const all: Binaries[] = [];
  for (const distribution of distributions) {
    for (const osRelease of await subdirectories(path.join(root, ...tenant, distribution))) {
      const found = await readVersion(root, baseUrl, [...tenant, distribution, osRelease, ...tail]);
      all.push(...found.map((each) => ({ distribution, osRelease, ...each })));
    }
  }
  return all;
}
