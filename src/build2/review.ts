import type { PositionedManifest } from "../manifest/manifest.js";
import { parsePositionedManifestList } from "../manifest/parse.js";
import { explained, InvalidValue, quote } from "./error.js";
import { formatUrl, parseUrl } from "./url.js";
import { nonEmpty, Values } from "./values.js";
import { parseVersion, type Version } from "./version.js";

export type ReviewResult = "pass" | "fail" | "unchanged";

/** One person's review of one package version. */
export interface Review {
  readonly reviewedBy: string;
  /** The result for each aspect of the package, such as `build` or `code`. */
  readonly results: readonly { readonly aspect: string; readonly result: ReviewResult }[];
  /** The version that an `unchanged` result refers to. */
  readonly baseVersion: Version | undefined;
  readonly detailsUrl: string | undefined;
}

/** Parses a `reviews.manifest`, which may be empty. Throws nothing but `ManifestError`. */
export function parseReviews(input: string | Uint8Array): Review[] {
  return parsePositionedManifestList(input).map(readReview);
}

function readResult(value: string): ReviewResult {
  if (value === "pass" || value === "fail" || value === "unchanged") return value;
  throw new InvalidValue(`invalid review result ${quote(value)}: write pass, fail or unchanged`);
}

function readReview(manifest: PositionedManifest): Review {
  const values = new Values(manifest);
  const names = new Set(manifest.pairs.map(({ name }) => name).filter((name) => /^result-./.test(name)));
  const results = [...names].map((name) => ({
    aspect: name.slice("result-".length),
    result: values.one(name, readResult) ?? values.missing(name),
  }));
  const reviewedBy = values.one("reviewed-by", nonEmpty);
  const baseVersion = values.one("base-version", (text) => explained("invalid base-version", () => parseVersion(text)));
  const detailsUrl = values.one("details-url", (text) =>
    explained("invalid details-url", () => formatUrl(parseUrl(text))),
  );
  values.refuseUnknown("review manifest");

  const has = (wanted: ReviewResult): boolean => results.some(({ result }) => result === wanted);
  if (results.length === 0) values.missing("result-NAME");
  if (has("unchanged") && !baseVersion) values.missing("base-version for the unchanged result");
  if (has("fail") && !detailsUrl) values.missing("details-url for the failure");
  return { reviewedBy: reviewedBy ?? values.missing("reviewed-by"), results, baseVersion, detailsUrl };
}
