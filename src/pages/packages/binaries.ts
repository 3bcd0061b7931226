import { isoTime } from "../../manifest/time.js";
import { listBinaries, type PackageVersion } from "../../repository/bindist/list.js";
import type { PageRequest } from "../page-request.js";

export async function binariesOf({ parts, links }: PageRequest, { project, name, version }: PackageVersion) {
  const sets = await listBinaries(parts.config, { tenant: links.tenant, project, name, version });
  return sets.map(({ distribution, osRelease, config, uploaded, checksumsUrl, files }) => ({
    distribution,
    osRelease,
    config,
    uploaded: isoTime(uploaded),
    checksums: checksumsUrl,
    files: files.map(({ name, size, sha256sum, url }) => ({ name, link: url, size, sha256sum })),
  }));
}
