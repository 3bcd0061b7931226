/** What git stores in place of a file that is kept in Git LFS. */
export interface Pointer {
  /** The SHA-256 of the file. */
  readonly oid: string;
  readonly size: number;
}

/** Git LFS requires a pointer file to be smaller than this many bytes. */
export const POINTER_SIZE_LIMIT = 1024;

/** Matches a pointer's first line, including the forms that early releases of git-lfs wrote. */
const VERSION = /^\s*version (https:\/\/(git-lfs|hawser)\.github\.com\/spec\/|http:\/\/git-media\.io\/v\/)/;

/** Whether `content` is meant as a pointer, even one that `parsePointer` cannot read. */
export function isPointer(content: Buffer): boolean {
  return content.length < POINTER_SIZE_LIMIT && VERSION.test(content.toString());
}

/** Parses an LFS pointer, or returns a string that says why it cannot be used. */
export function parsePointer(content: Buffer): Pointer | string {
  const text = content.toString();
  if (/^ext-\d/m.test(text)) return "its pointer needs a Git LFS extension, which is not supported";
  const [, oid, size] = /^oid sha256:([0-9a-f]{64})\s+^size (\d{1,15})\s*$/m.exec(text) ?? [];
  return oid ? { oid, size: Number(size) } : "its pointer has no valid oid and size";
}
