import { open } from "node:fs/promises";
import { basename } from "node:path";
import { ArchiveError } from "../../archive/entry.js";
import { quote } from "../../bpkg/error.js";
import { FileError } from "../../bpkg/file-error.js";
import type { PackageManifest } from "../../bpkg/package/model.js";
import type { PackageOptions } from "../../bpkg/package/parse.js";
import { readPackage } from "../../bpkg/package/read-package.js";
import { packageValues } from "../../bpkg/package/serialize.js";
import { UserError } from "../../errors/user-error.js";
import type { Manifest } from "../../manifest/manifest.js";
import { toGraphic } from "../../manifest/text.js";
import { type ArchiveLimits, readContents } from "./contents.js";

export type { ArchiveLimits };

export const DEFAULT_ARCHIVE_LIMITS: ArchiveLimits = {
  maxBytes: 1024 * 1024 * 1024,
  maxEntries: 100_000,
  maxTextBytes: 4 * 1024 * 1024,
};

/** What is wrong with a package's archive, as `FILE[:LINE:COLUMN]: cause`. Its sender may see the message. */
export class InvalidArchive extends UserError {
  override readonly name = "InvalidArchive";

  constructor(message: string) {
    super(toGraphic(message));
  }
}

export interface VerifiedArchive {
  /** With `$` completed and the text of its files in place. */
  readonly manifest: PackageManifest;
  /** The package's entry in `packages.manifest`, but for `location` and `sha256sum`. */
  readonly values: Manifest;
}

/** bpkg picks the decompressor by the file's name, so the content has to agree with it. It crashes on a plain `.tar`. */
const FORMATS = [
  { ending: ".tar.gz", name: "gzip", magic: /^1f8b/ },
  { ending: ".tar.xz", name: "xz", magic: /^fd377a585a00/ },
  { ending: ".tar.bzip2", name: "bzip2", magic: /^425a68/ },
];

/**
 * Checks a package's archive as `bpkg pkg-verify --deep` does, and that unpacking it stays inside the package's
 * directory. The toolchain version that it asks for is not checked. Throws `InvalidArchive`.
 */
export async function verifyArchive(
  file: string,
  { ignoreUnknown, ...limits }: Partial<ArchiveLimits> & Pick<PackageOptions, "ignoreUnknown"> = {},
): Promise<VerifiedArchive> {
  const name = basename(file);
  const format = FORMATS.find(({ ending }) => name.endsWith(ending));
  if (!format) throw new InvalidArchive(`${name}: a package's archive is named NAME-VERSION.tar.gz`);
  if (!format.magic.test(await firstBytes(file))) throw new InvalidArchive(`${name}: not in ${format.name} format`);

  const directory = name.slice(0, -format.ending.length);
  try {
    const files = await readContents(file, directory, { ...DEFAULT_ARCHIVE_LIMITS, ...limits });
    const manifest = await readPackage(files, { ignoreUnknown });
    const expected = `${manifest.name}-${manifest.version.text}`;
    if (directory !== expected)
      throw new FileError(
        "manifest",
        `its name and version make ${quote(expected)}, but the archive is named ${quote(name)}`,
      );
    return { manifest, values: packageValues(manifest) };
  } catch (error) {
    if (error instanceof FileError) throw new InvalidArchive(`${directory}/${error.message}`);
    throw error instanceof ArchiveError ? new InvalidArchive(`${name}: ${error.message}`) : error;
  }
}

async function firstBytes(file: string): Promise<string> {
  await using handle = await open(file);
  const { buffer, bytesRead } = await handle.read(Buffer.alloc(8));
  return buffer.toString("hex", 0, bytesRead);
}
