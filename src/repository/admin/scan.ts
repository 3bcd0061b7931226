import { readdir, stat } from "node:fs/promises";
import path from "node:path";
import pLimit from "p-limit";
import { unlessMissing } from "../../fsops/system-error.js";
import { type PackageArchive, readPackageArchive } from "../package-archive.js";
import { INDEX_FILES } from "../store/layout.js";
import { InvalidArchive } from "../verify/verify-archive.js";

const ARCHIVES_AT_ONCE = 4;
/** The operator's own archives are trusted, so they have no size limits and may use a newer build2's values. */
const LENIENT = {
  ignoreUnknown: true,
  allowTrailingData: true,
  maxBytes: Number.MAX_SAFE_INTEGER,
  maxEntries: Number.MAX_SAFE_INTEGER,
};

/**
 * Lists the files under `root` as sorted relative paths. Like `bpkg rep-create`, it follows links and skips dot files.
 */
export async function listFiles(root: string, ancestors: readonly string[] = []): Promise<string[]> {
  const files: string[] = [];
  for (const name of ((await unlessMissing(readdir(root))) ?? []).sort()) {
    const stats = name.startsWith(".") ? undefined : await unlessMissing(stat(path.join(root, name)));
    const identity = `${stats?.dev}:${stats?.ino}`;
    if (stats?.isFile()) files.push(name);
    else if (stats?.isDirectory() && !ancestors.includes(identity)) {
      for (const file of await listFiles(path.join(root, name), [...ancestors, identity]))
        files.push(`${name}/${file}`);
    }
  }
  return files;
}

export const isIndexFile = (file: string): boolean => INDEX_FILES.includes(path.basename(file));

export async function listArchives(root: string): Promise<string[]> {
  return (await listFiles(root)).filter((file) => !isIndexFile(file));
}

/** Returns the innermost section that contains `file`, since sections can be nested. */
export function sectionOf(file: string, sections: Iterable<string>): string | undefined {
  const holders = [...sections].filter((section) => section === "" || file.startsWith(`${section}/`));
  return holders.sort((a, b) => b.length - a.length)[0];
}

export type Inspection = { readonly archive: PackageArchive; readonly modified: number } | { readonly problem: string };

/** Turns an archive that bpkg 0.18 cannot read into a problem, unless its file is published already. */
export function refuseObsolete(
  inspections: ReadonlyMap<string, Inspection>,
  isPublished: (file: string) => boolean,
): Map<string, Inspection> {
  const checked = new Map(inspections);
  for (const [file, inspection] of inspections) {
    const problem = "archive" in inspection && !isPublished(file) && inspection.archive.obsolete;
    if (problem) checked.set(file, { problem });
  }
  return checked;
}

/** Verifies archives and caches the results, so that a second pass under the write lock reads only changed files. */
export class ArchiveInspector {
  private readonly inspections = new Map<string, Inspection>();

  constructor(private readonly root: string) {}

  /** Verifies the files and returns the results by path. A file that no longer exists is left out. */
  async inspectAll(files: readonly string[]): Promise<Map<string, Inspection>> {
    const inspections = await pLimit(ARCHIVES_AT_ONCE).map(files, (file) => unlessMissing(this.inspect(file)));
    return new Map(files.flatMap((file, index) => (inspections[index] ? [[file, inspections[index]] as const] : [])));
  }

  private async inspect(relative: string): Promise<Inspection> {
    const file = path.join(this.root, relative);
    const { ino, size, mtimeMs } = await stat(file);
    const key = `${ino} ${size} ${mtimeMs} ${relative}`;
    const inspection =
      this.inspections.get(key) ??
      (await readPackageArchive(file, LENIENT).then(
        (archive): Inspection => ({ archive, modified: Math.floor(mtimeMs) }),
        (error): Inspection => {
          if (error instanceof InvalidArchive)
            return { problem: [error.message, error.advice].filter(Boolean).join("; ") };
          throw error;
        },
      ));
    this.inspections.set(key, inspection);
    return inspection;
  }
}
