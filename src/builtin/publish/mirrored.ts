import { posix } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import type { RepositoryLink } from "../../build2/repositories-manifest.js";
import type { VersionLookup } from "../../repository/dependencies.js";
import { type Contents, clash, withComplements } from "../../repository/mirror/contents.js";
import { mirrorPath } from "../../repository/mirror/links.js";
import type { Mirror } from "../../repository/mirror/mirror.js";
import { labelOf, type Release } from "../../repository/release.js";
import { named } from "../../repository/snapshot.js";
import { MAX_WAIT_MILLISECONDS } from "./prerequisites.js";

/** What each mirror has, by the mirror's name. */
export type MirroredPackages = ReadonlyMap<string, Contents>;

/** Leaves out a mirror that cannot be read, because the package is published by now. Its refreshes log the cause. */
export async function readMirrors(mirrors: readonly Mirror[]): Promise<MirroredPackages> {
  const read = mirrors.map(async ({ name, reader, refreshed }) => {
    // A new mirror's first refresh may still be under way.
    if ((await reader.contents()).sections.length === 0)
      await Promise.race([refreshed, sleep(MAX_WAIT_MILLISECONDS, undefined, { ref: false })]);
    return [name, await reader.contents()] as const;
  });
  return new Map((await Promise.allSettled(read)).flatMap((each) => (each.status === "fulfilled" ? [each.value] : [])));
}

const releasesOf = ({ offered, held }: Contents, name: string): Release[] =>
  named(offered, name).concat(named(held, name));

/** Returns the versions behind a link that leads to a mirror of this site. A relative link starts at `/1`. */
export function mirroredVersions(mirrors: MirroredPackages, { location }: RepositoryLink): VersionLookup | undefined {
  for (const [mirror, contents] of mirrors) {
    const section = contents.sections.find(({ name }) => mirrorPath(mirror, name) === posix.join("1", location));
    if (!section) continue;
    const sections = withComplements(contents, section.name);
    return (name) => releasesOf(contents, name).flatMap((each) => (sections.has(each.section) ? each.version : []));
  }
  return undefined;
}

/** Warns of each mirror that has a package of the release's name. */
export function sameNameWarnings(mirrors: MirroredPackages, release: Release): string[] {
  return [...mirrors].flatMap(([mirror, contents]) => {
    const others = releasesOf(contents, release.name);
    const newest = named(contents.offered, release.name).at(-1) ?? others.at(-1);
    if (!newest) return [];
    const hidden = others.some((other) => clash(other, release))
      ? [`mirror ${mirror} no longer lists its own ${labelOf(release)}, which has other content`]
      : [];
    return [
      `mirror ${mirror} has ${labelOf(newest)}; bpkg chooses the highest version of either repository`,
      ...hidden,
    ];
  });
}
