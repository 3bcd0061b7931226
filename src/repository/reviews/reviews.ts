import path from "node:path";
import type { FileError } from "../../build2/file-error.js";
import type { Review } from "../../build2/review.js";
import { compareVersions, type Version } from "../../build2/version.js";
import type { Log } from "../../platform/log/log.js";
import { keptFresh } from "../../platform/process/kept-fresh.js";
import { projectOf } from "../catalog/project.js";
import type { Release } from "../release.js";
import { type ReviewFile, type ReviewScan, scanReviews } from "./scan.js";

/** A busy server spends at most about one part in this many of its time looking for edited reviews. */
const REST_FACTOR = 20;

/** Returns a problem's `FILE[:LINE:COLUMN]` with the file's whole path, for the operator. */
export function placeOf(root: string, { file, position }: FileError): string {
  return path.join(root, file) + (position?.line ? `:${position.line}:${position.column}` : "");
}

/** Returns a function that resolves to the reviews in `root` as they are now. Each new problem is logged. */
export function followReviews(root: string, log: Log | undefined): () => Promise<ReviewScan> {
  return keptFresh<ReviewScan>(async (previous) => {
    const scan = await scanReviews(root, previous);
    const known = new Set(previous?.problems.map(({ message }) => message));
    for (const problem of scan.problems) {
      if (!known.has(problem.message)) log?.warning(`${placeOf(root, problem)}: ${problem.description}`);
    }
    return scan;
  }, REST_FACTOR);
}

function findFile(scan: ReviewScan, key: string, version: Version, project: () => string): ReviewFile | undefined {
  return scan.files
    .get(key)
    ?.find((file) => compareVersions(file.version, version) === 0 && file.project === project());
}

/** Finds the reviews of exactly this version and revision, in the directory of the release's project. */
export function reviewFileOf(scan: ReviewScan, release: Release): ReviewFile | undefined {
  return findFile(scan, release.key, release.version, () => projectOf(release));
}

/** A review fails if one of its aspects does. An unchanged aspect fails if a review of the base version failed it. */
export function hasFailed(scan: ReviewScan, file: ReviewFile, review: Review): boolean {
  function fails({ results, baseVersion }: Review, aspect: string, visited: Set<ReviewFile>): boolean {
    const result = results.find((each) => each.aspect === aspect)?.result;
    if (result !== "unchanged" || !baseVersion) return result === "fail";
    const base = findFile(scan, file.key, baseVersion, () => file.project);
    if (!base || visited.has(base)) return false;
    visited.add(base);
    return base.reviews.some((earlier) => fails(earlier, aspect, visited));
  }
  return review.results.some(({ aspect }) => fails(review, aspect, new Set([file])));
}
