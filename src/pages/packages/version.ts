import { posix } from "node:path";
import { isoTime } from "../../manifest/time.js";
import { Refusal } from "../../platform/errors/refusal.js";
import { archivePath, manifestOf } from "../../repository/release.js";
import type { PageRequest } from "../page-request.js";
import { binariesOf } from "./binaries.js";
import { catalogOf, dependentsOf, sourceOf } from "./data.js";
import { describeManifest } from "./manifest.js";

export async function versionData(request: PageRequest) {
  const catalog = await catalogOf(request);
  const [name, version] = [request.segment("name"), request.segment("version")];
  const release = catalog?.find(name, version);
  if (!catalog || !release) throw new Refusal(404, `package ${name}/${version} not found`);
  const { section, location, size, sha256sum } = release;
  const link = request.links.path("1", ...archivePath(release).split("/"));
  const manifest = describeManifest(manifestOf(release), catalog, request.links);
  return {
    ...manifest,
    section,
    published: isoTime(release.published),
    newestVersion: catalog.versions(name)[0]?.version.text,
    archive: { name: posix.basename(location), link, size, sha256sum },
    binaries: await binariesOf(request, manifest),
    repository: sourceOf(request, catalog, section),
    dependents: dependentsOf(request, catalog, name),
  };
}
