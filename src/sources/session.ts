import path from "node:path";
import type { RepositoryLocation } from "../build2/location.js";
import { Clone } from "./git/clone.js";
import type { Access } from "./git/endpoint.js";
import type { Selected } from "./git/references.js";

/** What all fetches for one request share: where they may go, their deadline, their bytes and their clones. */
export class Session {
  /** The files of the Git LFS objects that have been downloaded and checked. */
  readonly lfsObjects = new Map<string, string>();
  private readonly clones = new Map<string, Promise<Clone>>();
  private lastFetch: Promise<unknown> = Promise.resolve();
  private names = 0;
  private bytesUsed = 0;

  constructor(
    readonly access: Access & { readonly signal: AbortSignal },
    readonly limits: { readonly maxBytes: number; readonly timeoutSeconds: number },
    private readonly directory: () => Promise<string>,
  ) {}

  get bytesLeft(): number {
    return Math.max(this.limits.maxBytes - this.bytesUsed, 0);
  }

  charge(bytes: number): void {
    this.bytesUsed += bytes;
  }

  /** A name that nothing has yet. */
  async temporaryPath(): Promise<string> {
    return path.join(await this.directory(), String(this.names++));
  }

  clone({ url }: RepositoryLocation): Promise<Clone> {
    const clone =
      this.clones.get(url) ?? this.temporaryPath().then((directory) => Clone.open(url, directory, this.access));
    this.clones.set(url, clone);
    return clone;
  }

  /** One at a time: two in one clone would fight over its locks, and each must know what the others left. */
  fetch(clone: Clone, commits: readonly Selected[]): Promise<void> {
    const fetched = this.lastFetch.then(async () => this.charge(await clone.fetch(commits, this.bytesLeft)));
    this.lastFetch = fetched.catch(() => undefined);
    return fetched;
  }
}
