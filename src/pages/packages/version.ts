import { posix } from "node:path";
import { Refusal } from "../../errors/refusal.js";
import { isoTime } from "../../manifest/time.js";
import { archivePath, manifestOf } from "../../repository/release.js";
import type { Visit } from "../visit.js";
import { binariesOf } from "./binaries.js";
import { catalogOf, dependentsOf, sourceOf } from "./data.js";
import { describeManifest } from "./manifest.js";

export async function versionData(visit: Visit) {
  const catalog = await catalogOf(visit);
  const [name, version] = [visit.segment("name"), visit.segment("version")];
  const release = catalog?.find(name, version);
  if (!catalog || !release) throw new Refusal(404, `package ${name}/${version} not found`);
  const { section, location, size, sha256sum } = release;
  const link = visit.links.path("1", ...archivePath(release).split("/"));
  const manifest = describeManifest(manifestOf(release), catalog, visit.links);
  return {
    ...manifest,
    section,
    published: isoTime(release.published),
    newestVersion: catalog.versions(name)[0]?.version.text,
    archive: { name: posix.basename(location), link, size, sha256sum },
    binaries: await binariesOf(visit, manifest),
    repository: sourceOf(visit, catalog, section),
    dependents: dependentsOf(visit, catalog, name),
  };
}
