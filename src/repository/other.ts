import type { Snapshot } from "./snapshot.js";

/** How up to date a mirror is. Times are in milliseconds since 1970. */
export interface Freshness {
  /** When the origin last confirmed the index. It is `undefined` until there is an index. */
  readonly checked: number | undefined;
  /** Why the latest refresh failed, if it did. It holds no credentials. */
  readonly problem: string | undefined;
}

/** A repository that a site shows beside its own, and to which nobody publishes through the site. */
export interface OtherRepository {
  /** The name from the configuration. */
  readonly name: string;
  /** The repository's own location, without credentials. */
  readonly origin: string;
  /**
   * Set for a mirror. `path` is where the site serves it, below the root, such as `-/mirror/cppget/1`. A section is at
   * `PATH/SECTION`, and an archive at `PATH/SECTION/LOCATION`.
   */
  readonly mirror?: { readonly path: string; freshness(): Promise<Freshness> };
  /**
   * Resolves to the same object until the repository changes, and an unchanged release stays the same object too. The
   * `size` of a release is 0 if it is not known. A mirror's `certificate` is the one that its clients must trust.
   */
  current(): Promise<Snapshot>;
}
