import type { KeyObject } from "node:crypto";
import { posix } from "node:path";
import { withoutCredentials } from "../../build2/location.js";
import { sectionLocation } from "../../build2/pkg-location.js";
import { parseRepositoriesManifest } from "../../build2/repositories-manifest.js";
import type { MirrorSetting } from "../../config/options/mirrors.js";
import { sha256 } from "../../fsops/sha256.js";
import { forEachYielding } from "../../platform/process/yielding.js";
import { onFirstUse } from "../../site/on-first-use.js";
import { indexHeader, signatureManifest } from "../index-format.js";
import { archivePath, type Release } from "../release.js";
import { withCertificate } from "../settings.js";
import { EMPTY, type Snapshot } from "../snapshot.js";
import { PACKAGES, REPOSITORIES, SIGNATURE } from "../store/layout.js";
import { type Contents, listing } from "./contents.js";
import { isReadable } from "./entries.js";
import { mirrorPath, redirectLinks } from "./links.js";
import type { MirrorStore } from "./store.js";

/** A mirror as its clients see it. Paths are below its `/1`. */
export interface View {
  readonly generation: string;
  readonly certificate: string | undefined;
  /** The text of each section's `repositories.manifest`. */
  readonly sections: ReadonlyMap<string, string>;
  readonly releases: readonly Release[];
  /** Maps the path of each index file to its checksum. */
  readonly files: ReadonlyMap<string, string>;
  /** Maps the path of each archive to its release, which may no longer be listed. */
  readonly archives: ReadonlyMap<string, Release>;
  /** Resolves to the view without the releases whose manifests cannot be read. */
  snapshot(): Promise<Snapshot>;
}

interface ViewSources {
  readonly setting: MirrorSetting;
  /** All of the site's mirrors, to which links are redirected. */
  readonly mirrors: readonly MirrorSetting[];
  readonly contents: Contents;
  readonly isWanted: (release: Release) => boolean;
  readonly certificate: string | undefined;
  readonly key: KeyObject | undefined;
}

/**
 * Writes the index files that clients get. The origin's own cannot be passed on: bpkg refuses a certificate that does
 * not name the host it fetches from, and would follow absolute links away from the mirror.
 */
export async function renderView(store: MirrorStore, sources: ViewSources): Promise<View> {
  const { setting, contents, certificate } = sources;
  const mirrors = [{ ...setting, sections: contents.sections.map(({ name }) => name) }, ...sources.mirrors];
  const releases = listing(contents, sources.isWanted);
  const sections = new Map<string, string>();
  const files = new Map<string, string>();
  for (const { name, repositories } of contents.sections) {
    const settings = { content: Buffer.from(repositories), manifest: parseRepositoriesManifest(repositories) };
    const original = sectionLocation(withoutCredentials(setting.root), name);
    const path = mirrorPath(setting.name, name);
    const text = redirectLinks(withCertificate(settings, certificate), { path, original, mirrors, certificate });
    const entries = releases.filter(({ section }) => section === name).map(({ entry }) => entry);
    const packages = await store.putFile([indexHeader(text), ...entries]);
    sections.set(name, text);
    files.set(posix.join(name, REPOSITORIES), await store.putFile([Buffer.from(text)]));
    files.set(posix.join(name, PACKAGES), packages);
    files.set(
      posix.join(name, SIGNATURE),
      await store.putFile([Buffer.from(signatureManifest(packages, sources.key))]),
    );
  }
  const archives = new Map<string, Release>();
  // Where two releases have one path, the listed one comes last and wins.
  await forEachYielding(contents.offered.concat(contents.held, releases), (release) =>
    archives.set(archivePath(release), release),
  );

  const generation = sha256([...files].join());
  const snapshot = onFirstUse(async () => {
    const readable: Release[] = [];
    await forEachYielding(releases, (release) => isReadable(release) && readable.push(release));
    return { ...EMPTY, generation, releases: readable, sections, certificate };
  });
  return { generation, certificate, sections, releases, files, archives, snapshot };
}
