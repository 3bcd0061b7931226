import { posix } from "node:path";
import { Refusal } from "../../platform/errors/refusal.js";
import { UserError } from "../../platform/errors/user-error.js";
import type { Exchange } from "../../platform/http/exchange.js";
import type { GzipCache } from "../../platform/http/gzip-cache.js";
import { labelOf, type Release } from "../release.js";
import { isFromBpkg, sendFile, sendIndexFile } from "../serve.js";
import { INDEX_FILES } from "../store/layout.js";
import type { Mirror } from "./mirror.js";
import type { View } from "./view.js";

const RETRY_AFTER_SECONDS = 60;

/** Resolves to the current view. If it lacks a configured section, the refresh that is under way may bring that. */
async function viewWith(mirror: Mirror, section: string) {
  const isMissing = ({ sections }: View): boolean =>
    !sections.has(section) && (sections.size === 0 || mirror.setting.sections.includes(section));
  if (isMissing(await mirror.reader.view())) await mirror.refreshed;
  const view = await mirror.reader.view();
  if (!isMissing(view)) return view;
  const { problem = "nothing has been fetched or imported" } = await mirror.status();
  throw new Refusal(503, `mirror ${mirror.name} has no index yet: ${problem}`, { retryAfter: RETRY_AFTER_SECONDS });
}

async function sendIndex({ request, response, clientIp }: Exchange, mirror: Mirror, file: string, cache: GzipCache) {
  const { reader, store } = mirror;
  const { dir: section, base: name } = posix.parse(file);
  const view = await viewWith(mirror, section);
  if (!view.files.has(file)) return false;
  const send = async (checksum: string | undefined): Promise<boolean> =>
    checksum !== undefined && sendIndexFile(request, response, store.fileOf(checksum), cache, `${mirror.name}/${file}`);

  // bpkg gets the index files of the generation that its fetch began with; see `IndexFetches`.
  const isSigned = view.certificate !== undefined;
  using fetch = isFromBpkg(request)
    ? reader.fetches.begin(`${clientIp} ${section}`, name, view.generation, isSigned)
    : undefined;
  const begun = reader.previous && fetch?.generation === reader.previous.generation ? reader.previous : view;
  if (await send(begun.files.get(file))) return true;
  reader.repair();
  return await send((await reader.view()).files.get(file));
}

async function sendArchive({ request, response, log }: Exchange, mirror: Mirror, release: Release): Promise<boolean> {
  const lacks = `mirror ${mirror.name} does not have ${labelOf(release)}`;
  if (mirror.context.isClosed && !mirror.archives.has(release)) throw new Refusal(404, `${lacks}; import it`);
  await mirror.archives.keep(release).catch((error) => {
    if (!(error instanceof UserError)) throw error;
    // bpkg shows its user only the status, so the operator needs the cause too.
    log.warning(`${lacks}: ${error.message}`);
    throw new Refusal(502, `${lacks}: ${error.message}`);
  });
  const type = release.location.endsWith(".gz") ? "application/gzip" : "application/octet-stream";
  return sendFile(request, response, mirror.store.archiveOf(release.sha256sum), type);
}

/** Answers a request for a path below a mirror's `/1`. Resolves to `false` if the mirror has no such file. */
export async function sendFromMirror(exchange: Exchange, mirror: Mirror, file: string, cache: GzipCache) {
  if (INDEX_FILES.includes(posix.basename(file))) return sendIndex(exchange, mirror, file, cache);
  const release = (await mirror.reader.view()).archives.get(file);
  return release !== undefined && sendArchive(exchange, mirror, release);
}
