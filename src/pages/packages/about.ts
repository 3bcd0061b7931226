import { isoTime } from "../../manifest/time.js";
import type { CatalogSource } from "../../repository/catalog/source.js";
import type { PageRequest } from "../page-request.js";
import { catalogOf } from "./data.js";
import { addressOf, describeOtherFully } from "./repositories.js";

function describeContent(request: PageRequest, source: CatalogSource | undefined) {
  const certificate = source?.certificate;
  return {
    sections: source?.sections.map((section) => ({ ...section, ...addressOf(request, source, section.name) })) ?? [],
    certificate: certificate && { ...certificate, expires: isoTime(certificate.expires) },
  };
}

export async function aboutData(request: PageRequest) {
  const catalog = await catalogOf(request);
  const others = (catalog?.sources ?? []).filter(({ other }) => other);
  const repositories = others.map(async (source) => ({
    ...(await describeOtherFully(source.other)),
    versions: source.snapshot.releases.length,
    ...describeContent(request, source),
  }));
  return {
    packages: catalog?.packageCount ?? 0,
    ...describeContent(request, catalog?.own),
    repositories: await Promise.all(repositories),
  };
}
