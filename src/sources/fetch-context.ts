import path from "node:path";
import pLimit from "p-limit";
import type { RepositoryLocation } from "../build2/location.js";
import { joinCredentials } from "../platform/net/credentials.js";
import type { SourceCache } from "./cache.js";
import { Clone } from "./git/clone.js";
import type { NetworkAccess } from "./git/endpoint.js";
import type { SelectedCommit } from "./git/references.js";

export interface FetchAccess extends NetworkAccess {
  /** Gives the `USER:PASSWORD` for a git repository or its LFS server. No other location inherits such a login. */
  readonly loginFor?: ((url: string) => string | undefined) | undefined;
  /**
   * Whether a URL is in a site's mirror. The site tells its fingerprint, so its certificate need not name the URL's
   * host, which may be an internal one.
   */
  readonly isMirror?: ((url: string) => boolean) | undefined;
}

/** The state that all fetches for one request share: the allow-list, the deadline, the byte budget and the clones. */
export class FetchContext {
  /** Maps each downloaded and verified Git LFS object to its file. */
  readonly lfsObjects = new Map<string, string>();
  private readonly clones = new Map<string, Promise<Clone>>();
  private readonly oneAtATime = pLimit(1);
  private names = 0;
  private bytesUsed = 0;

  constructor(
    readonly access: FetchAccess & { readonly signal: AbortSignal },
    readonly limits: { readonly maxBytes: number; readonly timeoutSeconds: number },
    private readonly directory: () => Promise<string>,
    readonly cache?: SourceCache | undefined,
  ) {}

  get bytesLeft(): number {
    return Math.max(this.limits.maxBytes - this.bytesUsed, 0);
  }

  charge(bytes: number): void {
    this.bytesUsed += bytes;
  }

  /** Returns an unused path in the temporary directory. */
  async temporaryPath(): Promise<string> {
    return path.join(await this.directory(), String(this.names++));
  }

  withLogin(url: string): string {
    return joinCredentials(url, this.access.loginFor?.(url));
  }

  clone({ url }: RepositoryLocation): Promise<Clone> {
    const clone =
      this.clones.get(url) ??
      this.temporaryPath().then((directory) => Clone.open(this.withLogin(url), directory, this.access, this.cache));
    this.clones.set(url, clone);
    return clone;
  }

  /**
   * Fetches commits into a clone. Fetches run one at a time, because two in one clone would compete for git's locks,
   * and each needs to know how much of the byte budget is left.
   */
  fetch(clone: Clone, commits: readonly SelectedCommit[]): Promise<void> {
    return this.oneAtATime(async () => this.charge(await clone.fetch(commits, this.bytesLeft)));
  }
}
