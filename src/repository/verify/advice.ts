// These messages advise someone who packed an archive by hand and made one of the common mistakes.

import { posix } from "node:path";
import type { FileError } from "../../build2/file-error.js";

export const USE_BUILD2 = "'bdep publish' and 'b dist' make a valid archive";
export const LEAVE_OUT_APPLE_DOUBLE =
  "macOS tar adds '._' files for extended attributes; pack it with COPYFILE_DISABLE=1 tar --no-xattrs";

/** `adviceOnFormat` needs this many bytes from the start of a file, because tar's magic number ends there. */
export const HEAD_BYTES = 262;

const CONTENTS = [
  { magic: /^1f8b/, advice: "it is compressed with gzip; name it NAME-VERSION.tar.gz" },
  { magic: /^fd377a585a00/, advice: "it is compressed with xz; name it NAME-VERSION.tar.xz" },
  { magic: /^425a68/, advice: "it is compressed with bzip2; name it NAME-VERSION.tar.bzip2" },
  { magic: /^504b/, advice: "it is a zip file; pack it with tar -czf NAME-VERSION.tar.gz NAME-VERSION" },
  { magic: /^28b52ffd/, advice: "it is compressed with zstd; pack it with tar -czf NAME-VERSION.tar.gz NAME-VERSION" },
  { magic: /^.{514}7573746172/, advice: "it is a tar file that is not compressed; compress it with gzip" },
];

export const isAppleDouble = (path: string): boolean => posix.basename(path).startsWith("._");

/** Returns advice for a file of the wrong name or format. `head` is its first bytes in hexadecimal. */
export function adviceOnFormat(head: string): string {
  return CONTENTS.find(({ magic }) => magic.test(head))?.advice ?? USE_BUILD2;
}

/** Returns advice for an entry outside `directory`, which is the archive's name without its extension. */
export function adviceOnPlace(entry: string, directory: string): string {
  const [top] = entry.split("/");
  if (top === ".") return `names must not start with './'; pack it with tar -czf ${directory}.tar.gz ${directory}`;
  if (isAppleDouble(entry)) return LEAVE_OUT_APPLE_DOUBLE;
  return (
    "the archive NAME-VERSION.tar.gz holds the one directory NAME-VERSION/, with the name and version of its manifest; " +
    `${USE_BUILD2}, and git archive needs --prefix=NAME-VERSION/`
  );
}

/** Returns advice for an error in one of the package's files. `paths` lists all regular files in the archive. */
export function adviceOnFile({ file, description }: FileError, paths: readonly string[]): string | undefined {
  if (isAppleDouble(file)) return LEAVE_OUT_APPLE_DOUBLE;
  if (/ is a (symbolic|hard) link/.test(` ${description}`))
    return `pack the file itself in place of the link; ${USE_BUILD2}`;
  if (paths.includes("manifest")) return undefined;
  return paths.includes("packages.manifest")
    ? `it holds a whole project, but each package needs an archive of its own; ${USE_BUILD2}`
    : `the file 'manifest' belongs directly in the top directory; ${USE_BUILD2}`;
}
