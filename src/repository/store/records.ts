import { parseVersion } from "../../build2/version.js";
import { UserError } from "../../platform/errors/user-error.js";
import { type Release, type ReleaseMetadata, releaseOf } from "../release.js";
import type { RepositoryState } from "../snapshot.js";

// A generation's `records.jsonl` holds what the index has no place for. It has one line about the repository, and then
// one for each release in index order. Each has its index entry's length, so the index can be split without parsing.

const FORMAT = 1;

interface Head {
  readonly format: number;
  readonly releases: number;
  readonly sections: [string, string][];
  readonly owners: [string, string][];
  readonly removed?: RepositoryState["removed"];
  readonly certificate?: string;
}

type Row = [
  entryLength: number,
  section: string,
  name: string,
  version: string,
  location: string,
  sha256sum: string,
  size: number,
  published: number,
  publisher: string | null,
  replaced: ReleaseMetadata["replaced"],
];

export class NewerFormat extends UserError {}

export function headLine({ releases, sections, owners, removed, certificate }: RepositoryState): Buffer {
  const head: Head = {
    format: FORMAT,
    releases: releases.length,
    sections: [...sections],
    owners: [...owners],
    removed,
    certificate,
  };
  return Buffer.from(`${JSON.stringify(head)}\n`);
}

export function parseHead(line: Buffer, file: string): Omit<RepositoryState, "releases"> & { count: number } {
  const { format, releases, sections, owners, removed = [], certificate }: Head = JSON.parse(line.toString());
  if (format > FORMAT) throw new NewerFormat(`${file} has format ${format}, which needs a newer brep`);
  return { count: releases, yanked: [], sections: new Map(sections), owners: new Map(owners), removed, certificate };
}

const lines = new WeakMap<Release, Buffer>();

export function recordLine(release: Release): Buffer {
  let line = lines.get(release);
  if (!line) {
    const { entry, section, name, version, location, sha256sum, size, published, publisher, replaced } = release;
    const row: Row = [
      entry.length,
      section,
      name,
      version.text,
      location,
      sha256sum,
      size,
      published,
      publisher ?? null,
      replaced,
    ];
    line = Buffer.from(`${JSON.stringify(row)}\n`);
    lines.set(release, line);
  }
  return line;
}

/** Returns the next `length` bytes of a section's `packages.manifest`. */
export type TakeEntry = (section: string, length: number) => Buffer;

export function parseRecord(line: Buffer, takeEntry: TakeEntry): Release {
  const row: Row = JSON.parse(line.toString());
  const [length, section, name, version, location, sha256sum, size, published, publisher, replaced] = row;
  const metadata = { section, name, version: parseVersion(version), location, sha256sum, size, published, replaced };
  const release = releaseOf({ ...metadata, publisher: publisher ?? undefined }, takeEntry(section, length));
  lines.set(release, line);
  return release;
}

export function splitLines(content: Buffer): Buffer[] {
  const found: Buffer[] = [];
  for (let start = 0, end = content.indexOf(0x0a); end >= 0; start = end + 1, end = content.indexOf(0x0a, start)) {
    found.push(content.subarray(start, end + 1));
  }
  return found;
}
