import { randomUUID } from "node:crypto";
import { link, mkdir, open, readdir, readFile, rename, rm, writeFile } from "node:fs/promises";
import path from "node:path";
import { z } from "zod";
import { ifValid } from "../../build2/error.js";
import { parseLocation } from "../../build2/location.js";
import { flushPath } from "../../fsops/durable.js";
import { unlessMissing } from "../../fsops/system-error.js";
import { extractTar } from "../../platform/archive/extract-tar.js";
import { packTar } from "../../platform/archive/pack-tar.js";
import { UserError } from "../../platform/errors/user-error.js";
import { FetchError } from "../../platform/net/location.js";
import { digestOf } from "../package-archive.js";
import { labelOf } from "../release.js";
import { PACKAGES, REPOSITORIES } from "../store/layout.js";
import { stateOf } from "./contents.js";
import type { Selection } from "./fetch-ahead.js";
import type { Mirror } from "./mirror.js";
import { readSections } from "./read-sections.js";

// An export is a tar file. `mirrors.json` has each origin's small index files, and `files/` has the large ones and the
// archives under their checksums. The indexes are the origin's own, so the importing site checks the origin's signature
// and need not trust whoever carried the file.

const FORMAT = 1;
const HEAD = "mirrors.json";
const FILES = "files";
const UNLIMITED = { maxBytes: Infinity, maxEntries: Infinity };

const sectionSchema = z.object({
  name: z.string(),
  repositories: z.string(),
  packages: z.string().regex(/^[0-9a-f]{64}$/),
  signature: z.string().optional(),
});
const mirrorSchema = z.object({ origin: z.string(), checked: z.number(), sections: z.array(sectionSchema) });
const headSchema = z.object({ format: z.literal(FORMAT), mirrors: z.array(mirrorSchema) });
type ExportedMirror = z.infer<typeof mirrorSchema>;

export interface TransferReport {
  readonly changes: string[];
  readonly warnings: string[];
}

async function writeTar(directory: string, file: string): Promise<void> {
  const draft = path.join(path.dirname(file), `.draft-${randomUUID()}`);
  try {
    await using handle = await open(draft, "wx");
    await writeFile(handle, packTar(directory));
    await handle.sync();
    await rename(draft, file);
  } finally {
    await rm(draft, { force: true });
  }
  await flushPath(path.dirname(file));
}

/** Writes the mirrors' indexes and the selected archives, which must be kept, into one file. */
export async function exportMirrors(mirrors: readonly [Mirror, ...Mirror[]], selection: Selection, file: string) {
  const report: TransferReport = { changes: [], warnings: [] };
  await using staging = await mirrors[0].store.scratch();
  await mkdir(path.join(staging.path, FILES), { recursive: true });
  const sources = new Map<string, string>();
  const exported: ExportedMirror[] = [];
  for (const mirror of mirrors) {
    const [{ checked = 0 }, contents] = [await mirror.status(), await mirror.reader.contents()];
    if (contents.sections.length === 0) throw new UserError(`mirror ${mirror.name} has no index yet`);
    exported.push({ origin: mirror.origin, checked, sections: [...stateOf(mirror.origin, contents).sections] });
    for (const { packages } of contents.sections) sources.set(packages, mirror.store.fileOf(packages));

    const signed = new Set(contents.offered.map(({ sha256sum }) => sha256sum));
    const archives = new Set<string>();
    for (const { release } of selection.releases.filter((each) => each.mirror === mirror)) {
      if (signed.has(release.sha256sum)) archives.add(release.sha256sum);
      else
        report.warnings.push(`${labelOf(release)} is left out, because the origin's index no longer has its archive`);
    }
    for (const checksum of archives) sources.set(checksum, mirror.store.archiveOf(checksum));
    report.changes.push(`${mirror.name}: exported the index and ${archives.size} archives`);
  }
  for (const [checksum, source] of sources) await link(source, path.join(staging.path, FILES, checksum));
  await writeFile(path.join(staging.path, HEAD), JSON.stringify({ format: FORMAT, mirrors: exported }));
  await writeTar(staging.path, file);
  return report;
}

async function readHead(directory: string, file: string): Promise<ExportedMirror[]> {
  const head = await readFile(path.join(directory, HEAD), "utf8")
    .then(JSON.parse)
    .catch(() => undefined);
  if (head?.format > FORMAT) throw new UserError(`${file} has format ${head.format}, which needs a newer brep`);
  const mirrors = headSchema.safeParse(head).data?.mirrors;
  if (!mirrors) throw new UserError(`${file} was not written by 'brep repo mirror export'`);
  return mirrors;
}

/** Checks one mirror's part of an unpacked export, and changes nothing. */
async function verify(mirror: Mirror, exported: ExportedMirror, files: string) {
  async function read(name: string, file: string): Promise<Buffer> {
    const section = exported.sections.find((each) => each.name === name);
    if (!section) throw new UserError("the export lacks this section; name it in the exporting site's mirror option");
    const text = file === REPOSITORIES ? section.repositories : section.signature;
    const content = file === PACKAGES ? await unlessMissing(readFile(path.join(files, section.packages))) : text;
    if (content === undefined) throw new FetchError(`the export lacks ${file}`, 404);
    return typeof content === "string" ? Buffer.from(content) : content;
  }
  const sections = await readSections(mirror.setting, read, []);
  const present = new Set((await unlessMissing(readdir(files))) ?? []);
  const archives = new Set<string>();
  for (const release of sections.flatMap(({ releases }) => releases)) {
    if (!present.has(release.sha256sum)) continue;
    if ((await digestOf(path.join(files, release.sha256sum))).sha256sum !== release.sha256sum)
      throw new UserError(`the archive of ${labelOf(release)} does not have the checksum that the index states`);
    archives.add(release.sha256sum);
  }
  return { mirror, sections, archives, checked: Math.min(exported.checked, Date.now()) };
}

/** Adds an export to the mirrors that have the same origins. Nothing changes unless all of it passes the checks. */
export async function importMirrors(mirrors: readonly [Mirror, ...Mirror[]], file: string): Promise<TransferReport> {
  const report: TransferReport = { changes: [], warnings: [] };
  await using staging = await mirrors[0].store.scratch();
  await mkdir(staging.path);
  await extractTar(file, staging.path, { ...UNLIMITED, links: "none" });
  const files = path.join(staging.path, FILES);
  const verified = [];
  for (const exported of await readHead(staging.path, file)) {
    const name = ifValid(() => parseLocation(exported.origin, "pkg").canonicalName);
    const mirror = mirrors.find(({ setting }) => setting.root.canonicalName === name);
    if (mirror) verified.push(await verify(mirror, exported, files));
    else report.warnings.push(`${exported.origin} is left out, because no mirror option names it`);
  }
  if (verified.length === 0) throw new UserError(`no mirror option names a repository that ${file} has`);

  for (const { mirror, sections, archives, checked } of verified) {
    const isNewer = await mirror.adopt(sections, checked, async () => {
      for (const checksum of archives)
        await mirror.store.create(mirror.store.archiveOf(checksum), (draft) => link(path.join(files, checksum), draft));
    });
    report.changes.push(`${mirror.name}: imported ${isNewer ? "the index and " : ""}${archives.size} archives`);
    if (!isNewer) report.warnings.push(`mirror ${mirror.name} keeps its index, which is newer than the export's`);
  }
  return report;
}
