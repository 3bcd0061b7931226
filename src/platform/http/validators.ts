import type { BigIntStats } from "node:fs";
import type { Request, Response } from "express";

/** For this long after a file was written, another with the same date may yet take its place. */
const UNSETTLED_MILLISECONDS = 10_000;

/** Returns the text of a file's `ETag`, without the quotes. */
export const versionOf = ({ ino, mtimeNs, size }: BigIntStats): string =>
  [ino, mtimeNs, size].map((part) => part.toString(36)).join("-");

const httpDate = (milliseconds: number): string => new Date(milliseconds).toUTCString();

const withoutWeakness = (tag: string): string => tag.trim().replace(/^W\//, "");

/** Sets `ETag` and `Last-Modified`. If the client has this version already, it answers with 304 and returns `true`. */
export function answerIfUnchanged(request: Request, response: Response, etag: string, stats: BigIntStats): boolean {
  const modified = Number(stats.mtimeMs);
  // A date cannot tell apart two versions of one second. So a new file is dated a second early, which never matches.
  const isSettled = Date.now() - modified >= UNSETTLED_MILLISECONDS;
  response.setHeader("ETag", etag).setHeader("Last-Modified", httpDate(isSettled ? modified : modified - 1000));

  const { "if-none-match": tags, "if-modified-since": date } = request.headers;
  const isUnchanged =
    tags === undefined
      ? isSettled && date === httpDate(modified)
      : tags.split(",").some((tag) => ["*", withoutWeakness(etag)].includes(withoutWeakness(tag)));
  if (isUnchanged) response.status(304).end();
  return isUnchanged;
}
