import { createReadStream, type Stats } from "node:fs";
import { chmod, link, mkdir, readFile, realpath, stat, utimes } from "node:fs/promises";
import path from "node:path";
import { quote } from "../../build2/error.js";
import { createFlushedFile, flushPath } from "../../fsops/durable.js";
import { sha256Of } from "../../fsops/sha256.js";
import { hasCode } from "../../fsops/system-error.js";
import { type Manifest, ManifestError, valueOf } from "../../manifest/manifest.js";
import { parseManifestList } from "../../manifest/parse.js";
import { ArchiveError } from "../../platform/archive/entry.js";
import { extractTar } from "../../platform/archive/extract-tar.js";
import { Refusal } from "../../platform/errors/refusal.js";
import { CHECKSUMS_FILE, type Checksum, checkedName, formatChecksums } from "./layout.js";
import type { BindistResult } from "./upload.js";

const RESULT_FILE = "bindist-result.manifest";
const MAX_RESULT_BYTES = 1024 * 1024;
const MAX_ENTRIES = 10_000;

interface UnpackLimits {
  readonly maxBytes: number;
  readonly signal: AbortSignal;
}

async function extract(archive: string, directory: string, { maxBytes, signal }: UnpackLimits): Promise<void> {
  try {
    await extractTar(archive, directory, { maxBytes, maxEntries: MAX_ENTRIES, links: "inside", signal });
  } catch (error) {
    if (!(error instanceof ArchiveError)) throw error;
    throw new Refusal(error.kind === "too-large" ? 413 : 400, `upload archive is not valid: ${error.message}`);
  }
}

/**
 * Refuses the upload unless `name` is a file. It is safe to follow links, as extraction refuses any that leave the
 * archive.
 */
async function requireFile(unpacked: string, name: string): Promise<Stats> {
  const stats = await stat(path.join(unpacked, name)).catch((error) => {
    if (!hasCode(error, "ENOENT", "ENOTDIR", "ELOOP")) throw error;
  });
  if (!stats?.isFile()) throw new Refusal(400, `${name} not found`);
  return stats;
}

async function readResult(unpacked: string, name: string): Promise<Manifest[]> {
  const { size } = await requireFile(unpacked, name);
  if (size > MAX_RESULT_BYTES) throw new Refusal(413, `${name} is larger than ${MAX_RESULT_BYTES} bytes`);
  await chmod(path.join(unpacked, name), 0o600);
  try {
    return parseManifestList(await readFile(path.join(unpacked, name)));
  } catch (error) {
    throw error instanceof ManifestError ? new Refusal(400, error.in(name)) : error;
  }
}

function required(manifest: Manifest, name: string): string {
  const value = valueOf(manifest, name);
  if (!value) throw new Refusal(400, `${name} bindist result manifest value expected`);
  return value;
}

function fileNameOf(manifest: Manifest): string {
  const name = required(manifest, "package-file-path").replace(/^\.\/(?=.)/, "");
  required(manifest, "package-file-type");
  if (name === CHECKSUMS_FILE) throw new Refusal(400, `invalid package-file-path ${quote(name)}: it is reserved`);
  return checkedName("package-file-path", name);
}

/** Unpacks an upload into the new directory `unpacked`, and checks that it holds the files that it lists. */
export async function unpack(
  archive: string,
  instance: string,
  unpacked: string,
  limits: UnpackLimits,
): Promise<BindistResult> {
  await extract(archive, unpacked, limits);
  const [head = [], ...listed] = await readResult(unpacked, `${instance}/${RESULT_FILE}`);
  const [osName, osVersion] = [required(head, "os-release-name-id"), required(head, "os-release-version-id")];
  if (listed.length === 0) throw new Refusal(400, "no package file manifests in bindist result manifest list");
  const files = [...new Set(listed.map(fileNameOf))];

  // The sizes are added up again, because links let a small archive list one large file under many names.
  let total = 0;
  for (const file of files) total += (await requireFile(unpacked, `${instance}/${file}`)).size;
  if (total > limits.maxBytes) throw new Refusal(413, `package files hold more than ${limits.maxBytes} bytes`);
  return { osName, osVersion, files };
}

/** Creates the directory `snapshot` with the given files of `source` and a list of their checksums, and flushes it. */
export async function assembleSnapshot(
  source: string,
  files: readonly string[],
  snapshot: string,
  signal: AbortSignal,
): Promise<void> {
  await mkdir(snapshot);
  // The files get the mode that the server's umask gives, whatever their modes in the archive.
  const mode = (await stat(snapshot)).mode & 0o666;
  const now = new Date();
  const checksums: Checksum[] = [];
  for (const name of files) {
    const file = path.join(snapshot, name);
    await link(await realpath(path.join(source, name)), file);
    await chmod(file, mode);
    // Reproducible builds give every version of a file the same time, so HTTP caches would take a new one for
    // unchanged.
    await utimes(file, now, now);
    checksums.push({ name, sha256sum: await sha256Of(createReadStream(file, { signal, highWaterMark: 1024 * 1024 })) });
    await flushPath(file);
  }
  await createFlushedFile(path.join(snapshot, CHECKSUMS_FILE), formatChecksums(checksums));
  await flushPath(snapshot);
}
