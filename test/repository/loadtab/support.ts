import fs from "node:fs";
import { serializeManifestList } from "../../../src/manifest/serialize.js";
import { json, sha256 } from "../../pages/packages.js";

/** A package is `NAME/VERSION`, or that with further values in an array. */
export function indexOf(packages, repositories = ": 1\n") {
  const entries = packages.map((each) => {
    const [label, values = {}] = [each].flat();
    const [name, version] = label.split("/");
    const location = `${name}-${version}.tar.gz`;
    const all = { name, version, summary: `The ${name} package`, license: "MIT", ...values, location };
    return [...Object.entries(all), ["sha256sum", sha256(location)]];
  });
  return serializeManifestList([[["sha256sum", sha256(repositories)]], ...entries]);
}

/** The files of a pkg repository's cache. */
export const cacheOf = (directory, packages, repositories = ": 1\n") => ({
  [`${directory}/repositories.manifest`]: repositories,
  [`${directory}/packages.manifest`]: indexOf(packages, repositories),
});

/** Replaces a file in one step, so that a running server cannot see it half-written. */
export function replace(site, file, content) {
  fs.writeFileSync(site.path("next"), content);
  fs.renameSync(site.path("next"), site.path(file));
}

/** Lists what the advanced search finds, each as `NAME/VERSION` and the name of its repository. */
export async function found(site, query = "") {
  const { items } = await json(site, `-/api/advanced-search?${query}`);
  return items.map(({ name, version, source }) => `${name}/${version} ${source?.name ?? "own"}`);
}
