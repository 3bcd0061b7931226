import { readdirSync, readFileSync, type Stats, statSync } from "node:fs";
import path from "node:path";
import { explained, InvalidValue } from "../../build2/error.js";
import { FileError } from "../../build2/file-error.js";
import { nameKey, parsePackageName } from "../../build2/name.js";
import { parseReviews, type Review } from "../../build2/review.js";
import { parseVersion, type Version } from "../../build2/version.js";
import { stampFrom } from "../../fsops/stamp.js";
import { ManifestError } from "../../manifest/manifest.js";
import { yieldIfDue } from "../../platform/process/yielding.js";

// The file operations are synchronous, with pauses for other requests. Thousands of small asynchronous ones would take
// several times as long.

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

function readReviews(file: string, found: Stats): Review[] {
  if (!found.isFile() || found.size > MAX_FILE_BYTES) throw new InvalidValue("expected a file of at most 1 MiB");
  return parseReviews(readFileSync(file));
}

const statIfThere = (file: string): Stats | undefined => statSync(file, { throwIfNoEntry: false });

/** Reads every review below `root`. Files that are as they were in `previous` are not read again. It never rejects. */
export async function scanReviews(root: string, previous?: ReviewScan): Promise<ReviewScan> {
  const files = new Map<string, ReviewFile[]>();
  const problems: FileError[] = [];

  /** Visits the subdirectories of `parent`. Files are skipped, because the owners' manifests stand among them. */
  async function visit(parent: string, use: (name: string, place: string) => unknown): Promise<void> {
    for (const entry of readdirSync(path.join(root, parent), { withFileTypes: true })) {
      if (entry.name.startsWith(".")) continue;
      await yieldIfDue();
      const place = path.join(parent, entry.name);
      try {
        const target = entry.isSymbolicLink() ? statIfThere(path.join(root, place)) : entry;
        if (target?.isDirectory()) await use(entry.name, place);
      } catch (error) {
        problems.push(problemAt(place, error));
      }
    }
  }

  function readVersion(project: string, key: string, version: Version, directory: string): void {
    const place = path.join(directory, FILE_NAME);
    const found = statIfThere(path.join(root, place));
    if (!found) return;
    const facts = { path: place, project, key, version, stamp: stampFrom(found) };
    let file = previous?.files.get(key)?.find((known) => known.path === place && known.stamp === facts.stamp);
    try {
      // A problem may have been a passing one, so such a file is read again.
      if (!file || file.problem) file = { ...facts, reviews: readReviews(path.join(root, place), found) };
    } catch (error) {
      file = { ...facts, reviews: [], problem: problemAt(place, error) };
    }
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
        readVersion(project, key, version, place);
      });
    });
  }).catch((error) => problems.push(problemAt(".", error)));
  return { files, problems };
}
