import { existsSync, statSync } from "node:fs";
import type { MirrorSetting } from "../../config/options/mirrors.js";
import { sharedRun } from "../../fsops/shared-run.js";
import { stampFrom } from "../../fsops/stamp.js";
import { forEachYielding } from "../../platform/process/yielding.js";
import { IndexFetches } from "../index-fetches.js";
import type { Release } from "../release.js";
import type { Repository } from "../repository.js";
import { EMPTY, named, type Snapshot } from "../snapshot.js";
import { type Contents, clash, loadContents, NO_CONTENTS } from "./contents.js";
import type { MirrorStore } from "./store.js";
import { renderView, type View } from "./view.js";

export interface MirrorContext {
  readonly mirrors: readonly MirrorSetting[];
  /** The site's own repository, whose key signs the mirrors. */
  readonly repository: Repository | undefined;
  /** Whether the server never contacts the origin. Clients are then offered only the archives that are kept. */
  readonly isClosed: boolean;
}

/** A view, and what it was made from. */
interface Rendered {
  readonly view: View;
  readonly contents: Contents;
  readonly own: Snapshot;
  /** Stands for all other inputs: the certificate, the releases that are hidden and, if closed, the archives. */
  readonly inputs: string;
}

/** This runs for every request, so it does not wait for the thread pool. A file that is missing has the empty stamp. */
function stampNow(file: string): string {
  const stats = statSync(file, { throwIfNoEntry: false });
  return stats ? stampFrom(stats) : "";
}

/** Finds the releases that the site has published with other archives. The site's own take precedence. */
async function clashesWith(own: Snapshot, { offered, held }: Contents): Promise<Set<Release>> {
  const found = new Set<Release>();
  await forEachYielding(own.releases, (release) => {
    for (const other of named(offered, release.key).concat(named(held, release.key)))
      if (clash(release, other)) found.add(other);
  });
  return found;
}

/** Follows a mirror's directory, which any process may change, and keeps the view of it that clients get. */
export class MirrorReader {
  readonly fetches = new IndexFetches();
  /** The index files before the current ones, which fetches that are under way may still need. */
  previous: Pick<View, "generation" | "files"> | undefined;
  private loaded = { stamp: "", contents: NO_CONTENTS };
  private shown: Rendered | undefined;
  /** What this process is about to store, so that it need not be parsed and written again. */
  private prepared: (Rendered & { readonly state: string }) | undefined;

  constructor(
    private readonly setting: MirrorSetting,
    private readonly store: MirrorStore,
    private readonly context: MirrorContext,
  ) {}

  /** Resolves to the contents as of this call or later. If nothing has changed, it costs one `stat`. */
  readonly contents = sharedRun(async (): Promise<Contents> => {
    const stamp = stampNow(this.store.stateFile);
    if (stamp === this.loaded.stamp) return this.loaded.contents;
    const state = await this.store.readState(this.setting.root);
    const known = JSON.stringify(state) === this.prepared?.state ? this.prepared?.contents : undefined;
    const contents = known ?? (state ? await loadContents(this.store, state, this.loaded.contents) : NO_CONTENTS);
    this.loaded = { stamp, contents };
    return contents;
  });

  readonly view = sharedRun(async (): Promise<View> => {
    const before = this.shown?.view;
    const contents = await this.contents();
    const prepared = this.prepared?.contents === contents ? this.prepared : undefined;
    this.shown = await this.render(contents, prepared ?? this.shown);
    if (prepared) this.prepared = undefined;
    if (before && before.generation !== this.shown.view.generation) {
      this.previous = { generation: before.generation, files: before.files };
      void this.fetches.replace(before.generation, async () => undefined);
    }
    return this.shown.view;
  });

  /** Writes the files for contents that are about to be stored, so that a full disk leaves the old ones in service. */
  async prepare(contents: Contents, state: string): Promise<void> {
    this.prepared = { ...(await this.render(contents, undefined)), state };
  }

  /** Makes the next view write its files again, if any of them is missing. */
  repair(): void {
    const checksums = [...(this.shown?.view.files.values() ?? [])];
    if (this.shown && !checksums.every((checksum) => existsSync(this.store.fileOf(checksum))))
      this.shown = { ...this.shown, contents: NO_CONTENTS };
  }

  private async render(contents: Contents, last: Rendered | undefined): Promise<Rendered> {
    const { mirrors, repository, isClosed } = this.context;
    const own = (await repository?.current()) ?? EMPTY;
    const archives = isClosed ? stampNow(this.store.archives) : "";
    const isCurrent = last?.contents === contents;
    if (isCurrent && last.own === own && last.inputs.startsWith(`${archives}\n`)) return last;

    const { certificate } = own;
    const hidden = await clashesWith(own, contents);
    const inputs = [archives, certificate, ...[...hidden].map(({ sha256sum }) => sha256sum)].join("\n");
    if (isCurrent && last.inputs === inputs) return { ...last, own };

    const kept = isClosed ? await this.store.kept() : undefined;
    const isWanted = (release: Release): boolean => !hidden.has(release) && (kept?.has(release.sha256sum) ?? true);
    const key = certificate === undefined ? undefined : await repository?.keys.find(certificate);
    const view = await renderView(this.store, { setting: this.setting, mirrors, contents, isWanted, certificate, key });
    return { view, contents, own, inputs };
  }
}
