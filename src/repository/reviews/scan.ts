import { readdir, readFile, stat } from "node:fs/promises";
import path from "node:path";
import { explained, InvalidValue } from "../../build2/error.js";
import { FileError } from "../../build2/file-error.js";
import { nameKey, parsePackageName } from "../../build2/name.js";
import { parseReviews, type Review } from "../../build2/review.js";
import { parseVersion, type Version } from "../../build2/version.js";
import { stampOf } from "../../fsops/stamp.js";
import { unlessMissing } from "../../fsops/system-error.js";
import { ManifestError } from "../../manifest/manifest.js";

const FILE_NAME = "reviews.manifest";
const MAX_FILE_BYTES = 1024 * 1024;

/** The file `PROJECT/PACKAGE/VERSION/reviews.manifest`. */
export interface ReviewFile {
  /** The path within the reviews directory. */
  readonly path: string;
  /** The project's and the package's name in lower case. */
  readonly project: string;
  readonly key: string;
  readonly version: Version;
  readonly stamp: string;
  /** The list is empty if the file has a problem. */
  readonly reviews: readonly Review[];
  readonly problem?: FileError;
}

/** What a reviews directory holds. Its problems name paths within the directory, so pages may show them. */
export interface ReviewScan {
  /** The files of each package, by its name in lower case. */
  readonly files: ReadonlyMap<string, readonly ReviewFile[]>;
  readonly problems: readonly FileError[];
}

function problemAt(place: string, error: unknown): FileError {
  if (error instanceof ManifestError) return new FileError(place, error.description, error);
  if (error instanceof InvalidValue) return new FileError(place, error.message);
  return new FileError(place, `cannot be read (${error instanceof Error && "code" in error ? error.code : error})`);
}

async function readReviews(file: string): Promise<Review[]> {
  const found = await stat(file);
  if (!found.isFile() || found.size > MAX_FILE_BYTES) throw new InvalidValue("expected a file of at most 1 MiB");
  return parseReviews(await readFile(file));
}

/** Reads every review below `root`. Files that are as they were in `previous` are not read again. It never rejects. */
export async function scanReviews(root: string, previous?: ReviewScan): Promise<ReviewScan> {
  const files = new Map<string, ReviewFile[]>();
  const problems: FileError[] = [];

  /** Visits the subdirectories of `parent`. Files are skipped, because the owners' manifests stand among them. */
  async function visit(parent: string, use: (name: string, place: string) => Promise<void>): Promise<void> {
    for (const entry of await readdir(path.join(root, parent), { withFileTypes: true })) {
      if (entry.name.startsWith(".")) continue;
      const place = path.join(parent, entry.name);
      try {
        const target = entry.isSymbolicLink() ? await unlessMissing(stat(path.join(root, place))) : entry;
        if (target?.isDirectory()) await use(entry.name, place);
      } catch (error) {
        problems.push(problemAt(place, error));
      }
    }
  }

  async function readVersion(project: string, key: string, version: Version, directory: string): Promise<void> {
    const place = path.join(directory, FILE_NAME);
    const stamp = await stampOf(path.join(root, place));
    let file = previous?.files.get(key)?.find((known) => known.path === place && known.stamp === stamp);
    // A problem may have been a passing one, so such a file is read again.
    if (!file || file.problem) {
      const facts = { path: place, project, key, version, stamp };
      file = await unlessMissing(readReviews(path.join(root, place))).then(
        (reviews) => reviews && { ...facts, reviews },
        (error) => ({ ...facts, reviews: [], problem: problemAt(place, error) }),
      );
    }
    if (!file) return;
    if (file.problem) problems.push(file.problem);
    files.set(key, [...(files.get(key) ?? []), file]);
  }

  const keyOf = (what: string, name: string): string =>
    nameKey(explained(`the directory's name is no ${what} name`, () => parsePackageName(name)));
  await visit("", (projectName, projectPlace) => {
    const project = keyOf("project", projectName);
    return visit(projectPlace, (packageName, packagePlace) => {
      const key = keyOf("package", packageName);
      return visit(packagePlace, (text, place) => {
        const version = explained("the directory's name is no version", () => parseVersion(text));
        return readVersion(project, key, version, place);
      });
    });
  }).catch((error) => problems.push(problemAt(".", error)));
  return { files, problems };
}
