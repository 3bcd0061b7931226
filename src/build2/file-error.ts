import { ManifestError, type Position } from "../manifest/manifest.js";

/** An error in a file of a package or repository. The message is `FILE[:LINE:COLUMN]: cause`. */
export class FileError extends Error {
  override readonly name = "FileError";

  constructor(
    readonly file: string,
    readonly description: string,
    readonly position?: Position,
  ) {
    super(new ManifestError(description, position).in(file));
  }
}

/** Throws `error`, as a `FileError` that names `file` if it is a `ManifestError`. */
export function failInFile(file: string, error: unknown): never {
  throw error instanceof ManifestError ? new FileError(file, error.description, error) : error;
}

/** Runs a parser, so that a `ManifestError` becomes a `FileError` that names `file`. */
export function inFile<T>(file: string, parse: () => T): T {
  try {
    return parse();
  } catch (error) {
    return failInFile(file, error);
  }
}
