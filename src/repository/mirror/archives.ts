import { existsSync } from "node:fs";
import pLimit from "p-limit";
import type { Release } from "../release.js";
import type { Origin } from "./origin.js";
import type { MirrorStore } from "./store.js";

const DOWNLOADS_AT_ONCE = 8;

/** Downloads a mirror's archives, each once however many requests and processes ask for it. */
export class Archives {
  private readonly running = new Map<string, Promise<void>>();
  private readonly limit = pLimit(DOWNLOADS_AT_ONCE);

  constructor(
    private readonly store: MirrorStore,
    private readonly origin: Origin,
    private readonly signal: AbortSignal,
  ) {}

  has({ sha256sum }: Release): boolean {
    return existsSync(this.store.archiveOf(sha256sum));
  }

  /** Resolves once the archive is verified and on disk. A caller that leaves does not stop the download. */
  async keep(release: Release): Promise<void> {
    if (this.has(release)) return;
    const { sha256sum } = release;
    const download =
      this.running.get(sha256sum) ??
      this.limit(() => this.download(release)).finally(() => this.running.delete(sha256sum));
    this.running.set(sha256sum, download);
    return download;
  }

  idle(): Promise<unknown> {
    return Promise.allSettled(this.running.values());
  }

  private async download(release: Release): Promise<void> {
    // The lock only saves a download. If it is lost, two processes put the same bytes in place.
    await using _lock = await this.store.lock(release.sha256sum, this.signal);
    if (this.has(release)) return;
    await this.store.create(this.store.archiveOf(release.sha256sum), (draft) => this.origin.download(release, draft));
  }
}
