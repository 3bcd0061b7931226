import type { Dirent } from "node:fs";
import { readdir, readFile, readlink, stat } from "node:fs/promises";
import path from "node:path";
import type { Config } from "../config/config.js";
import { hasCode, unlessMissing } from "../errors/inspect.js";
import { BINDIST_PATH, CHECKSUMS_FILE, type Checksum, parseChecksums, parseSnapshotName } from "./layout.js";

const CI_TENANT = /^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$/;

export interface PackageVersion {
  /** Empty or absent for the main repository. */
  readonly tenant?: string;
  readonly project: string;
  readonly name: string;
  readonly version: string;
}

interface BinaryFile extends Checksum {
  readonly size: number;
  /** Follows later uploads. Starts at the server's root unless `bindist-url` is set. */
  readonly url: string;
  /** This upload's file, for as long as it is kept. */
  readonly snapshotUrl: string;
}

/** The latest upload of one configuration. */
interface Binaries {
  /** Such as `debian` or `archive`. */
  readonly distribution: string;
  /** Such as `debian12`. */
  readonly osRelease: string;
  /** Such as `x86_64-release`. */
  readonly config: string;
  /** Milliseconds since the epoch. */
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

const subdirectories = (directory: string): Promise<string[]> => visibleNames(directory, (each) => each.isDirectory());

async function readConfig(directory: string, config: string, urlOf: UrlOf): Promise<ConfigBinaries | undefined> {
  const snapshot = path.relative(directory, path.resolve(directory, await readlink(path.join(directory, config))));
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
  return { config, uploaded: Date.parse(timestamp), checksumsUrl, files: await Promise.all(files) };
}

async function readVersion(root: string, baseUrl: string, parents: readonly string[]): Promise<ConfigBinaries[]> {
  const directory = path.join(root, ...parents);
  const urlOf: UrlOf = (...components) => baseUrl + [...parents, ...components].map(encodeURIComponent).join("/");
  const found: ConfigBinaries[] = [];
  for (const config of await visibleNames(directory, (entry) => entry.isSymbolicLink())) {
    // We hold no lock: an upload may remove the snapshot as we read it, and then the link leads to the next.
    const read = (): Promise<ConfigBinaries | undefined> => unlessMissing(readConfig(directory, config, urlOf));
    const binaries = (await read()) ?? (await read());
    if (binaries) found.push(binaries);
  }
  return found;
}

/** The binary downloads of a package version: by distribution with `archive` last, OS release and configuration. */
export async function listBinaries(config: Config, wanted: PackageVersion): Promise<Binaries[]> {
  const root = config["bindist-root"];
  const tenant = wanted.tenant ? [wanted.tenant] : [];
  const tail = [wanted.project, wanted.name, wanted.version];
  if (root === undefined || [...tenant, ...tail].some((name) => /^\.|[/\0]/.test(name))) return [];
  const baseUrl = config["bindist-url"]?.replace(/\/?$/, "/") ?? config.root + BINDIST_PATH;

  // The main repository's distributions lie among the tenants, of which there may be thousands.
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
