import { asStandardVersion, type StandardVersion } from "../../build2/standard-version.js";
import type { Config } from "../../config/config.js";
import { AllowList } from "../../platform/net/allow-list.js";
import type { HeadEvent } from "../forge.js";

/** Reads the version of a tag such as `v1.2.3`. Like `bdep publish`, it leaves out snapshots. */
export function versionOfTag(ref: string): StandardVersion | undefined {
  const version = asStandardVersion(/^refs\/tags\/v(.+)$/.exec(ref)?.[1] ?? "");
  return version?.preRelease === "earliest" || version?.preRelease?.snapshot ? undefined : version;
}

/** The token name under which a head is published, if it is a version tag of a repository in `ci-forge-publish`. */
export function publisherOf(config: Config, { ref, repository }: HeadEvent): string | undefined {
  if (!versionOfTag(ref)) return undefined;
  return [...config["ci-forge-publish"]].find(([, places]) => !new AllowList(places).refusal(repository.url))?.[0];
}

/** The section that `bdep publish` asks for. */
export function sectionOf({ major, preRelease }: StandardVersion): string {
  const stage = typeof preRelease === "object" ? preRelease.stage : undefined;
  return stage === "a" || major === 0 ? "alpha" : stage === "b" ? "beta" : "stable";
}
