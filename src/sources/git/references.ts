import { quote } from "../../build2/error.js";
import { isPattern, matchesPath } from "../../build2/pattern.js";
import type { RefFilter } from "../../build2/ref-filter.js";
import { asStandardVersion } from "../../build2/standard-version.js";
import { GitError } from "./git.js";

export interface Reference {
  /** The full name, such as `refs/tags/v1.0.0`, or `HEAD`. */
  readonly name: string;
  /** The object that the reference points to. For an annotated tag, this is the tag object, not the commit. */
  readonly id: string;
  readonly commit: string;
}

/** A commit that the `#fragment` of a repository URL selects. */
export interface SelectedCommit extends Omit<Reference, "name"> {
  /** The name to show in messages: `heads/main`, `tags/v1.0.0`, or the start of the commit id. */
  readonly label: string;
}

const SHORTEST_ABBREVIATION = 7;
/** Limits pattern matching, which blocks the event loop on patterns and names that an untrusted user chose. */
const MAX_MATCHING_STEPS = 10_000_000;

/** Reads the output of `git ls-remote`. */
export function parseReferences(listing: string): Reference[] {
  const references = new Map<string, Reference>();
  for (const [, id = "", name = "", peeled] of listing.matchAll(/^([0-9a-f]{40})\t([^\s^]+)(\^\{\})?$/gm)) {
    const tag = peeled ? references.get(name) : undefined;
    references.set(name, { name, id: tag?.id ?? id, commit: id });
  }
  return [...references.values()];
}

/** Selects commits by applying the filters of a URL's `#fragment` from left to right, as bpkg does. */
export function selectCommits(filters: readonly RefFilter[], references: readonly Reference[]): SelectedCommit[] {
  const lengthOf = (names: readonly string[]): number => names.reduce((total, name) => total + name.length, 0);
  const patterns = filters.flatMap(({ name }) => (name && isPattern(name) ? name : []));
  if (lengthOf(patterns) * lengthOf(references.map(({ name }) => name)) > MAX_MATCHING_STEPS)
    throw new GitError("the repository has too many references for the fragment's patterns: name a branch or tag");

  const selected = new Map<string, SelectedCommit>();
  for (const filter of filters) {
    for (const match of matchesOf(filter, references)) {
      if (filter.exclusion) selected.delete(match.commit);
      else if (!selected.has(match.commit)) selected.set(match.commit, match);
    }
  }
  return [...selected.values()];
}

export function commitById(text: string): SelectedCommit {
  if (!/^[0-9a-f]{40}$/i.test(text)) throw new GitError(`${quote(text)} is not a commit id`);
  const id = text.toLowerCase();
  return { id, commit: id, label: id.slice(0, 12) };
}

function matchesOf({ name, commit }: RefFilter, references: readonly Reference[]): SelectedCommit[] {
  if (commit) {
    const selected = commitById(commit);
    // An old server gives a tagged commit without its history only when it is asked for the tag.
    return [{ ...selected, id: references.find((each) => each.commit === selected.commit)?.id ?? selected.id }];
  }
  const found = name ? search(name, references) : versionTags(references);
  return found.map(({ name, id, commit }) => ({ id, commit, label: name.replace(/^refs\//, "") }));
}

/** Lists what a name or pattern stands for. A leading `/` means below `refs/`; otherwise tags and branches match too. */
function placesOf(name: string): string[] {
  const places = name.startsWith("/") ? [`refs${name}`] : [`refs/${name}`, `refs/tags/${name}`, `refs/heads/${name}`];
  return name.includes("/") ? places : [name, ...places];
}

export function referencesNamed(name: string, references: readonly Reference[]): Reference[] {
  const places = placesOf(name);
  return references.filter((each) => places.includes(each.name));
}

/** Finds references by name, pattern or abbreviated commit id. */
function search(name: string, references: readonly Reference[]): Reference[] {
  if (isPattern(name)) {
    const places = placesOf(name);
    // The branch `build2-control` is written by `bdep publish` and holds no packages.
    const candidates = references.filter((each) => !each.name.startsWith("refs/heads/build2-control"));
    return candidates.filter((each) => places.some((place) => matchesPath(place, each.name)));
  }

  const named = referencesNamed(name, references);
  if (named.length > 0) return named;
  const hasPrefix = ({ id, commit }: Reference): boolean => commit.startsWith(name) || id.startsWith(name);
  const abbreviated = name.length >= SHORTEST_ABBREVIATION ? references.filter(hasPrefix) : [];
  if (new Set(abbreviated.map(({ commit }) => commit)).size === 1) return abbreviated;
  const advice = /^[0-9a-f]{4,}$/i.test(name) ? "; for a commit, write all 40 digits" : "";
  throw new GitError(`the repository has no branch or tag ${quote(name)}${advice}`);
}

/** Finds version tags such as `v1.2.3`. If a version has several revisions, only the latest is kept. */
function versionTags(references: readonly Reference[]): Reference[] {
  const latest = new Map<string, { reference: Reference; revision: number }>();
  for (const reference of references) {
    const [, version = "", revision = "0"] = /^refs\/tags\/v(\+?[^+]+)(?:\+(0*[1-9]\d*))?$/.exec(reference.name) ?? [];
    if (version.endsWith("-") || (version !== "0" && !asStandardVersion(version))) continue;
    if (Number(revision) > (latest.get(version)?.revision ?? -1))
      latest.set(version, { reference, revision: Number(revision) });
  }
  return [...latest.values()].map(({ reference }) => reference);
}
