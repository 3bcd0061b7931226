import { readFile, rm } from "node:fs/promises";
import { compareVersions } from "../../build2/version.js";
import { unlessMissing } from "../../fsops/system-error.js";
import { forEachYielding } from "../../platform/process/yielding.js";
import { compareReleases, type Release } from "../release.js";
import { named } from "../snapshot.js";
import { parseIndex, releaseFromEntry } from "./entries.js";
import { checksumOf, FORMAT, type MirrorState, type MirrorStore, type OriginSection } from "./store.js";

export interface Section extends OriginSection {
  readonly releases: readonly Release[];
}

/** What a mirror knows: its `MirrorState`, with the indexes parsed. */
export interface Contents {
  readonly sections: readonly Section[];
  /** The releases in the origin's indexes, sorted by `compareReleases`. */
  readonly offered: readonly Release[];
  /** The releases whose archives are kept, and which the origin has since dropped, moved or changed, sorted too. */
  readonly held: readonly Release[];
}

export const NO_CONTENTS: Contents = { sections: [], offered: [], held: [] };

const offeredBy = (sections: readonly Section[]): Release[] =>
  ([] as Release[]).concat(...sections.map(({ releases }) => releases)).sort(compareReleases);

/** Whether two releases are one version with different archives. bpkg refuses to fetch repositories that have both. */
export const clash = (a: Release, b: Release): boolean =>
  a.key === b.key && a.sha256sum !== b.sha256sum && compareVersions(a.version, b.version) === 0;

function storedPart({
  name,
  repositories,
  packages,
  signature,
  fingerprint,
  complements,
}: OriginSection): OriginSection {
  return { name, repositories, packages, signature, fingerprint, complements };
}

export function stateOf(origin: string, { sections, held }: Contents): MirrorState {
  return {
    format: FORMAT,
    origin,
    sections: sections.map(storedPart),
    held: held.map(({ section, entry }) => ({ section, entry: entry.toString() })),
  };
}

/** Parses what `previous` does not have already. A section whose index is lost is left out until the next refresh. */
export async function loadContents(store: MirrorStore, state: MirrorState, previous: Contents): Promise<Contents> {
  const sections: Section[] = [];
  for (const section of state.sections) {
    const known = previous.sections.find(({ name }) => name === section.name);
    if (known?.packages === section.packages) {
      sections.push({ ...section, releases: known.releases });
      continue;
    }
    const file = store.fileOf(section.packages);
    const content = await unlessMissing(readFile(file));
    if (content && (await checksumOf([content])) === section.packages) {
      const { releases } = await parseIndex(section.name, content, known?.releases ?? []);
      sections.push({ ...section, releases });
    } else await rm(file, { force: true });
  }
  const held: Release[] = [];
  await forEachYielding(state.held, ({ section, entry }) => held.push(releaseFromEntry(section, entry)));
  return { sections, offered: offeredBy(sections), held: held.sort(compareReleases) };
}

/**
 * Returns the contents after the origin's indexes have become `sections`. `kept` has the kept archives' checksums.
 * `older` are releases of an earlier index, which are held too unless the mirror keeps another archive of that version.
 */
export function nextContents(
  previous: Contents,
  sections: readonly Section[],
  kept: ReadonlySet<string>,
  older: readonly Release[],
): Contents {
  const offered = offeredBy(sections);
  const isSame = (a: Release, b: Release): boolean =>
    a.sha256sum === b.sha256sum && a.section === b.section && a.location === b.location;
  const isTaken = (release: Release): boolean =>
    named(offered, release.key).some((other) => clash(other, release) && kept.has(other.sha256sum));
  const held = new Map<string, Release[]>();
  for (const release of previous.held.concat(
    previous.offered,
    older.filter((each) => !isTaken(each)),
  )) {
    if (!kept.has(release.sha256sum) || named(offered, release.key).some((other) => isSame(other, release))) continue;
    const namesakes = held.get(release.key) ?? [];
    if (!namesakes.some((other) => clash(other, release) || isSame(other, release)))
      held.set(release.key, [...namesakes, release]);
  }
  return {
    sections: sections.map((section) => ({ ...storedPart(section), releases: section.releases })),
    offered,
    held: [...held.values()].flat().sort(compareReleases),
  };
}

/** Returns a section and its complements in the same origin, which together are what a client of it sees. */
export function withComplements({ sections }: Contents, name: string): Set<string> {
  const names = new Set([name]);
  for (const reached of names)
    for (const other of sections.find((each) => each.name === reached)?.complements ?? []) names.add(other);
  return names;
}

/**
 * Lists the releases that clients are offered, sorted. A held release takes the place of one that the origin has
 * changed, and stays listed unless the origin has moved it to a complement or replaced it with a higher revision.
 */
export function listing(contents: Contents, isWanted: (release: Release) => boolean = () => true): Release[] {
  const held = contents.held.filter(({ section }) => contents.sections.some(({ name }) => name === section));
  const changed = new Set(held.flatMap((own) => named(contents.offered, own.key).filter((other) => clash(own, other))));
  const offered = contents.offered.filter((release) => !changed.has(release) && isWanted(release));
  const isSuperseded = ({ key, version, section }: Release): boolean =>
    named(held, key)
      .filter((other) => isWanted(other) && compareVersions(other.version, version) > 0)
      .concat(named(offered, key))
      .some(
        (other) =>
          compareVersions(other.version, version, { ignoreRevision: true }) === 0 &&
          compareVersions(other.version, version) >= 0 &&
          withComplements(contents, section).has(other.section),
      );
  const added = held.filter((release) => isWanted(release) && !isSuperseded(release));
  return added.length === 0 ? offered : offered.concat(added).sort(compareReleases);
}
