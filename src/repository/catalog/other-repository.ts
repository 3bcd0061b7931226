/** A repository whose packages the pages list beside the site's own: a line of the loadtab, or a mirrored one. */
export interface OtherRepository {
  readonly kind: "loadtab" | "mirror";
  /** What pages call it. */
  readonly name: string;
  /** The location at which the repository itself is published, without credentials. */
  readonly origin: string;
  /** Where this site serves a copy, below its root and without a slash at either end. */
  readonly path?: string | undefined;
  /** The fingerprint that clients must trust. It defaults to that of the certificate in `repositories.manifest`. */
  readonly trust?: string | undefined;
  /** When the origin last confirmed the index, in milliseconds since 1970. */
  readonly refreshed?: number | undefined;
  /** Why the latest attempt to read the repository failed. What was read before is still listed. */
  readonly problem?: string | undefined;
  /** This is `undefined` until an index has been obtained. */
  readonly index: IndexFiles | undefined;
}

/** A repository's two manifests. */
export interface IndexFiles {
  /** Any text that changes when either file does. `read` is called only then. */
  readonly revision: string;
  read(): Promise<{ readonly repositories: Buffer; readonly packages: Buffer }>;
}

/** Lists repositories as they are now, in order of precedence. It is called for each page, so it must be cheap. */
export type OtherRepositories = () => Promise<readonly OtherRepository[]>;
