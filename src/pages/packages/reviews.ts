import type { Release } from "../../repository/release.js";
import { hasFailed, reviewFileOf } from "../../repository/reviews/reviews.js";
import type { ReviewScan } from "../../repository/reviews/scan.js";
import type { PageRequest } from "../page-request.js";

/** Describes a release's reviews. On a site without `reviews-dir`, there is no `scan` and no description. */
export function describeReviews({ config }: PageRequest, scan: ReviewScan | undefined, release: Release) {
  if (!scan) return undefined;
  const file = reviewFileOf(scan, release);
  const items = (file?.reviews ?? []).map((review) => ({
    ...review,
    baseVersion: review.baseVersion?.text,
    result: file && hasFailed(scan, file, review) ? "fail" : "pass",
  }));
  const fail = items.filter(({ result }) => result === "fail").length;
  const base = config["reviews-url"];
  // Upstream adds no separator, so that the base may end in a query parameter.
  const link = file && base !== undefined ? base + file.path : undefined;
  return { summary: { pass: items.length - fail, fail, link, problem: file?.problem?.message }, items };
}

/** Returns the test for the `rv` parameter. As in upstream brep, an unknown value selects nothing. */
export function reviewsTest(scan: ReviewScan | undefined, rv: string | undefined): (release: Release) => boolean {
  if (rv === undefined) return () => true;
  return (release) => rv === (scan && reviewFileOf(scan, release)?.reviews.length ? "reviewed" : "unreviewed");
}
