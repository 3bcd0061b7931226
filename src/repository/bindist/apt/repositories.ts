import path from "node:path";
import { sharedRun } from "../../../fsops/shared-run.js";
import type { PackageVersion } from "../list.js";
import { type AptAddress, suiteOf } from "./address.js";
import type { Reading } from "./contents.js";
import { IndexStore, type StoredIndex } from "./index-store.js";
import { indexText, type LatestUpload, latestUploads } from "./packages.js";
import { releaseDate, releaseText } from "./release.js";
import { Signer } from "./signer.js";

interface AptSettings extends Reading {
  /** The root directory of the binary packages. */
  readonly root: string;
  readonly stateDirectory: string;
  /** Whether a published version has been removed or replaced. */
  isGone(version: PackageVersion): Promise<boolean>;
}

/**
 * A site's apt repositories. An index is made from the stored snapshots each time that a client asks, so neither an
 * upload nor a removal has anything to update, and no lock is needed.
 */
export class AptRepositories {
  readonly signer: Signer;
  readonly indexes: IndexStore;
  /** The repositories whose index is being made, each with the number of requests that wait for it. */
  private readonly busy = new Map<string, { waiting: number; run(): Promise<StoredIndex | undefined> }>();

  constructor(private readonly settings: AptSettings) {
    this.signer = new Signer(settings.stateDirectory, settings.log);
    this.indexes = new IndexStore(path.join(settings.stateDirectory, "apt-indexes"));
  }

  /** Resolves to the signed `InRelease`, or to `undefined` if there is no such repository. */
  async release(address: AptAddress): Promise<string | undefined> {
    const index = await this.currentIndex(address);
    const date = releaseDate();
    return index && this.signer.sign(address.tenant, releaseText(address, index, date), date);
  }

  async currentIndex(address: AptAddress): Promise<StoredIndex | undefined> {
    const key = `${address.tenant}/${suiteOf(address)}`;
    const shared = this.busy.get(key) ?? { waiting: 0, run: sharedRun(() => this.makeIndex(address)) };
    this.busy.set(key, shared);
    shared.waiting++;
    try {
      return await shared.run();
    } finally {
      if (--shared.waiting === 0) this.busy.delete(key);
    }
  }

  private async makeIndex(address: AptAddress): Promise<StoredIndex | undefined> {
    const uploads = await latestUploads(this.settings.root, address);
    // A repository of published packages outlives its last package, or `apt update` would fail on all its clients.
    if (uploads.length === 0 && !this.indexes.wasServed(address)) return undefined;
    const offered: LatestUpload[] = [];
    for (const upload of uploads) if (address.tenant || !(await this.settings.isGone(upload))) offered.push(upload);
    return this.indexes.store(address, indexText(address, offered, this.settings));
  }
}
