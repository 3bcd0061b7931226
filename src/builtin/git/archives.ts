import path from "node:path";
import { ifValid } from "../../build2/error.js";
import { nameKey } from "../../build2/name.js";
import { compareVersions, parseVersion, type Version } from "../../build2/version.js";
import type { NamedVersion } from "../../repository/rules.js";
import { InvalidArchive, verifyArchive } from "../../repository/verify/verify-archive.js";

const EXTENSION = /\.(tar(\.\w+)?|tgz|zip)$/i;

interface StoredArchive extends NamedVersion {
  /** The archive's path, relative to the git repository's root. */
  readonly file: string;
}

/** Returns the version in a file's name, if the file is named like an archive of the package `name`. */
function versionInName(file: string, name: string): Version | undefined {
  const base = path.basename(file);
  if (!EXTENSION.test(base) || !nameKey(base).startsWith(`${nameKey(name)}-`)) return undefined;
  return ifValid(() => parseVersion(base.replace(EXTENSION, "").slice(name.length + 1)));
}

/** Returns the archives among `files` that are named like any revision of the candidate's version. */
export async function similarArchives(
  root: string,
  files: readonly string[],
  candidate: NamedVersion,
  signal: AbortSignal,
): Promise<StoredArchive[]> {
  const similar: StoredArchive[] = [];
  for (const file of files) {
    const version = versionInName(file, candidate.name);
    if (!version || compareVersions(version, candidate.version, { ignoreRevision: true }) !== 0) continue;
    try {
      // foo/1-2 and foo-1/2 have the same file name, so only the manifest shows which package this is.
      const { manifest } = await verifyArchive(path.join(root, file), {
        ignoreUnknown: true,
        allowTrailingData: true,
        signal,
      });
      similar.push({ file, name: manifest.name, version: manifest.version });
    } catch (error) {
      if (!(error instanceof InvalidArchive)) throw error;
      similar.push({ file, name: candidate.name, version });
    }
  }
  return similar;
}
