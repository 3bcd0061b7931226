import { listBinaries, type PackageVersion } from "../../bindist/list.js";
import { isoTime } from "../../manifest/time.js";
import type { Visit } from "../visit.js";

export async function binariesOf({ site, links }: Visit, { project, name, version }: PackageVersion) {
  const sets = await listBinaries(site.config, { tenant: links.tenant, project, name, version });
  return sets.map(({ distribution, osRelease, config, uploaded, checksumsUrl, files }) => ({
    distribution,
    osRelease,
    config,
    uploaded: isoTime(uploaded),
    checksums: checksumsUrl,
    files: files.map(({ name, size, sha256sum, url }) => ({ name, link: url, size, sha256sum })),
  }));
}
