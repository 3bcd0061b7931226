import { UserError } from "../errors/user-error.js";

/** An archive that is broken, unsafe or past a limit. The message can be shown to whoever sent it. */
export class ArchiveError extends UserError {
  override readonly name = "ArchiveError";

  constructor(
    readonly kind: "broken" | "unsafe" | "too-large",
    message: string,
  ) {
    super(message);
  }
}

export interface Entry {
  /** The path relative to the archive's root, with `/` as the separator. */
  readonly name: string;
  readonly type: "file" | "directory" | "symlink" | "hardlink" | "special";
  readonly mode: number;
  /** The modification time, in milliseconds since the epoch. */
  readonly modified: number;
  readonly size: number;
  /** Where a link points. */
  readonly target?: string | undefined;
  readonly owner?: { readonly uid: number; readonly gid: number };
}

export interface ExtractOptions {
  /** The limit on the total size of the extracted files. */
  readonly maxBytes: number;
  /** The limit on the number of files, links and directories. */
  readonly maxEntries: number;
  /**
   * Which symbolic links are accepted: those that stay `inside` the root (the default), `any` or `none`.
   * Extraction itself never follows one.
   */
  readonly links?: "inside" | "any" | "none";
  /** Skips devices and FIFOs. By default, an archive that has any is refused. */
  readonly skipSpecial?: boolean;
  readonly onEntry?: (entry: Entry) => void;
  readonly signal?: AbortSignal | undefined;
}

export interface Extracted {
  readonly entries: number;
  readonly bytes: number;
}
