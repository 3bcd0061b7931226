import { open } from "node:fs/promises";
import { basename } from "node:path";
import { quote } from "../../build2/error.js";
import { FileError } from "../../build2/file-error.js";
import type { PackageManifest } from "../../build2/package/model.js";
import type { PackageOptions } from "../../build2/package/parse.js";
import { readPackage } from "../../build2/package/read-package.js";
import { packageValues } from "../../build2/package/serialize.js";
import type { Manifest, ManifestError } from "../../manifest/manifest.js";
import { toGraphic } from "../../manifest/text.js";
import { ArchiveError } from "../../platform/archive/entry.js";
import { UserError } from "../../platform/errors/user-error.js";
import {
  adviceOnFile,
  adviceOnFormat,
  adviceOnPlace,
  HEAD_BYTES,
  isAppleDouble,
  LEAVE_OUT_APPLE_DOUBLE,
  USE_BUILD2,
} from "./advice.js";
import { MisplacedEntry } from "./archive-tree.js";
import { type ArchiveLimits, type Contents, readContents } from "./contents.js";

export type { ArchiveLimits };

const DEFAULT_ARCHIVE_LIMITS: ArchiveLimits = {
  maxBytes: 1024 * 1024 * 1024,
  maxEntries: 100_000,
  maxTextBytes: 4 * 1024 * 1024,
};

/** An error in a package's archive, as `FILE[:LINE:COLUMN]: cause`. The message is safe to show to the submitter. */
export class InvalidArchive extends UserError {
  override readonly name = "InvalidArchive";

  /** How to fix the archive, if the message does not make that obvious. */
  readonly advice: string | undefined;

  constructor(message: string, advice?: string) {
    super(toGraphic(message));
    this.advice = advice && toGraphic(advice);
  }
}

export interface VerifyOptions extends Partial<ArchiveLimits>, Pick<PackageOptions, "ignoreUnknown"> {
  /** Overlooks data after the archive's end, so that an archive that is already published is not lost for it. */
  readonly allowTrailingData?: boolean;
  readonly signal?: AbortSignal | undefined;
}

export interface VerifiedArchive {
  /** The package's manifest, with `$` replaced by its version and with the files that it names inlined. */
  readonly manifest: PackageManifest;
  /** The package's entry in `packages.manifest`, without `location` and `sha256sum`. */
  readonly values: Manifest;
  /**
   * The first value that bpkg 0.18 cannot read, as `FILE:LINE:COLUMN: cause`. Without `ignoreUnknown` it is an error.
   */
  readonly obsolete: string | undefined;
  /** One line for each thing in the archive that bpkg accepts but that is probably a mistake. */
  readonly warnings: readonly string[];
}

/** bpkg picks the decompressor by the extension, so the content must match it. bpkg crashes on a plain `.tar`. */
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
  { ignoreUnknown, allowTrailingData, signal, ...limits }: VerifyOptions = {},
): Promise<VerifiedArchive> {
  const name = basename(file);
  const format = FORMATS.find(({ ending }) => name.endsWith(ending));
  const head = await firstBytes(file);
  if (!format?.magic.test(head)) {
    const problem = format ? `not in ${format.name} format` : "a package's archive is named NAME-VERSION.tar.gz";
    throw new InvalidArchive(`${name}: ${problem}`, adviceOnFormat(head));
  }

  const directory = name.slice(0, -format.ending.length);
  let files: Contents | undefined;
  let obsolete: string | undefined;
  const onObsolete = (problem: ManifestError): void => {
    obsolete ??= problem.in(`${directory}/manifest`);
  };
  try {
    files = await readContents(
      file,
      directory,
      { ...DEFAULT_ARCHIVE_LIMITS, ...limits },
      { signal, refuseTrailingData: !allowTrailingData },
    );
    const manifest = await readPackage(files, { ignoreUnknown, onObsolete });
    const expected = `${manifest.name}-${manifest.version.text}`;
    if (directory !== expected) {
      throw new InvalidArchive(
        `${directory}/manifest: its name and version make ${quote(expected)}, but the archive is named ${quote(name)}`,
        `name both the archive and its top directory after the manifest; ${USE_BUILD2}`,
      );
    }
    const stray = files.paths.find(isAppleDouble);
    const warnings = stray ? [toGraphic(`the archive holds ${quote(stray)}: ${LEAVE_OUT_APPLE_DOUBLE}`)] : [];
    return { manifest, values: packageValues(manifest), obsolete, warnings };
  } catch (error) {
    if (error instanceof FileError)
      throw new InvalidArchive(`${directory}/${error.message}`, adviceOnFile(error, files?.paths ?? []));
    if (!(error instanceof ArchiveError)) throw error;
    if (error instanceof MisplacedEntry)
      throw new InvalidArchive(`${name}: ${error.message}`, adviceOnPlace(error.entry, directory));
    throw new InvalidArchive(`${name}: ${error.message}`, error.kind === "broken" ? USE_BUILD2 : undefined);
  }
}

async function firstBytes(file: string): Promise<string> {
  await using handle = await open(file);
  const { buffer, bytesRead } = await handle.read(Buffer.alloc(HEAD_BYTES));
  return buffer.toString("hex", 0, bytesRead);
}
