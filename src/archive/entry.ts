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
  /** Relative to the root, with `/` between its parts. */
  readonly name: string;
  readonly type: "file" | "directory" | "symlink" | "hardlink" | "special";
  readonly mode: number;
  /** Milliseconds since the epoch. */
  readonly modified: number;
  readonly size: number;
  /** Where a link points. */
  readonly target?: string | undefined;
  readonly owner?: { readonly uid: number; readonly gid: number };
}

export interface ExtractOptions {
  /** The most that all files together may hold. */
  readonly maxBytes: number;
  /** The most files, links and directories. */
  readonly maxEntries: number;
  /**
   * Which symbolic links are accepted: those that stay `inside` the root (the default), `any` or `none`.
   * Extraction itself never follows one.
   */
  readonly links?: "inside" | "any" | "none";
  /** Leaves out devices and FIFOs, which are otherwise refused. */
  readonly skipSpecial?: boolean;
  readonly onEntry?: (entry: Entry) => void;
  readonly signal?: AbortSignal | undefined;
}

export interface Extracted {
  readonly entries: number;
  readonly bytes: number;
}
