import { isoTime } from "../../manifest/time.js";
import { listBinaries, type PackageVersion } from "../../repository/bindist/list.js";
import type { PageRequest } from "../page-request.js";
import { aptDetailsOf } from "./apt.js";

export async function binariesOf(request: PageRequest, { project, name, version }: PackageVersion) {
  const owner = { tenant: request.links.tenant, project, name, version };
  const described = [];
  for (const binaries of await listBinaries(request.config, owner)) {
    const { distribution, osRelease, config, uploaded, checksumsUrl, files } = binaries;
    described.push({
      distribution,
      osRelease,
      config,
      uploaded: isoTime(uploaded),
      checksums: checksumsUrl,
      files: files.map(({ name, size, sha256sum, url }) => ({ name, link: url, size, sha256sum })),
      apt: await aptDetailsOf(request, owner, binaries),
    });
  }
  return described;
}
