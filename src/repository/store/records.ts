import { parseVersion, type Version } from "../../build2/version.js";
import { UserError } from "../../platform/errors/user-error.js";
import { type Release, type ReleaseMetadata, releaseOf, type Yank } from "../release.js";
import type { RepositoryState } from "../snapshot.js";

// A generation's `records.jsonl` holds what the index has no place for. It has one line about the repository, and then
// one for each release in index order. Each has its index entry's length, so the index can be split without parsing.

/** Format 2 adds the yanked releases and the audit log, both of which a writer of format 1 would drop. */
const FORMAT = 2;

interface Head {
  readonly format: number;
  readonly releases: number;
  readonly sections: [string, string][];
  readonly owners: [string, string][];
  readonly removed?: RepositoryState["removed"];
  /** A yanked release is in no index, so its entry is kept here. */
  readonly yanked?: (Yank & { readonly row: Row; readonly entry: string })[];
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

export function headLine({ releases, yanked, sections, owners, removed, certificate }: RepositoryState): Buffer {
  const head: Head = {
    format: FORMAT,
    releases: releases.length,
    sections: [...sections],
    owners: [...owners],
    removed,
    yanked: yanked.map((release) => ({ ...release.yank, row: rowOf(release), entry: release.entry.toString() })),
    certificate,
  };
  return Buffer.from(`${JSON.stringify(head)}\n`);
}

export function parseHead(line: Buffer, file: string): Omit<RepositoryState, "releases"> & { count: number } {
  const { format, releases, sections, owners, removed = [], certificate, ...head }: Head = JSON.parse(line.toString());
  if (format > FORMAT) throw new NewerFormat(`${file} has format ${format}, which needs a newer brep`);
  const yanked = (head.yanked ?? []).map(({ reason, time, row, entry }) => ({
    ...releaseIn(row, () => Buffer.from(entry)),
    yank: { reason, time },
  }));
  return { count: releases, yanked, sections: new Map(sections), owners: new Map(owners), removed, certificate };
}

function rowOf(release: Release): Row {
  const { entry, section, name, version, location, sha256sum, size, published, publisher, replaced } = release;
  return [entry.length, section, name, version.text, location, sha256sum, size, published, publisher ?? null, replaced];
}

/** Returns the next `length` bytes of a section's `packages.manifest`. */
export type TakeEntry = (section: string, length: number) => Buffer;

// Releases share the values that repeat, which saves much of the time and memory that a large index takes.
const NONE_REPLACED: ReleaseMetadata["replaced"] = [];
const SHARED_VERSIONS = 10_000;
const versions = new Map<string, Version>();

function sharedVersion(text: string): Version {
  const version = versions.get(text) ?? parseVersion(text);
  if (versions.size < SHARED_VERSIONS) versions.set(text, version);
  return version;
}

function releaseIn(row: Row, takeEntry: TakeEntry): Release {
  const [length, section, name, text, location, sha256sum, size, published, token, revisions] = row;
  const [version, publisher] = [sharedVersion(text), token ?? undefined];
  const replaced = revisions.length > 0 ? revisions : NONE_REPLACED;
  const metadata = { section, name, version, location, sha256sum, size, published, publisher, replaced };
  return releaseOf(metadata, takeEntry(section, length));
}

const lines = new WeakMap<Release, Buffer>();

export function recordLine(release: Release): Buffer {
  let line = lines.get(release);
  if (!line) {
    line = Buffer.from(`${JSON.stringify(rowOf(release))}\n`);
    lines.set(release, line);
  }
  return line;
}

export function parseRecord(line: Buffer, takeEntry: TakeEntry): Release {
  const release = releaseIn(JSON.parse(line.toString()), takeEntry);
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
