import { quote } from "../../build2/error.js";
import { isPattern, matchesPath } from "../../build2/pattern.js";
import type { RefFilter } from "../../build2/ref-filter.js";
import { asStandardVersion } from "../../build2/standard-version.js";
import { GitError } from "./git.js";

export interface Reference {
  /** In full, such as `refs/tags/v1.0.0`; or `HEAD`. */
  readonly name: string;
  /** What it points to: for an annotated tag, the tag itself. */
  readonly id: string;
  readonly commit: string;
}

/** A commit that a fragment selects. */
export interface Selected extends Omit<Reference, "name"> {
  /** For people: `heads/main`, `tags/v1.0.0`, or the start of the id. */
  readonly label: string;
}

const SHORTEST_ABBREVIATION = 7;
/** A stranger chooses both the patterns and the names, and matching them holds up everything else. */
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

/** Applies a fragment's filters from left to right, as bpkg does. */
export function selectCommits(filters: readonly RefFilter[], references: readonly Reference[]): Selected[] {
  const lengthOf = (names: readonly string[]): number => names.reduce((total, name) => total + name.length, 0);
  const patterns = filters.flatMap(({ name }) => (name && isPattern(name) ? name : []));
  if (lengthOf(patterns) * lengthOf(references.map(({ name }) => name)) > MAX_MATCHING_STEPS)
    throw new GitError("the repository has too many references for the fragment's patterns: name a branch or tag");

  const selected = new Map<string, Selected>();
  for (const filter of filters) {
    for (const match of matchesOf(filter, references)) {
      if (filter.exclusion) selected.delete(match.commit);
      else if (!selected.has(match.commit)) selected.set(match.commit, match);
    }
  }
  return [...selected.values()];
}

export function commitById(text: string): Selected {
  if (!/^[0-9a-f]{40}$/i.test(text)) throw new GitError(`${quote(text)} is not a commit id`);
  const id = text.toLowerCase();
  return { id, commit: id, label: id.slice(0, 12) };
}

function matchesOf({ name, commit }: RefFilter, references: readonly Reference[]): Selected[] {
  if (commit) {
    const selected = commitById(commit);
    // An old server gives a tagged commit without its history only when it is asked for the tag.
    return [{ ...selected, id: references.find((each) => each.commit === selected.commit)?.id ?? selected.id }];
  }
  const found = name ? search(name, references) : versionTags(references);
  return found.map(({ name, id, commit }) => ({ id, commit, label: name.replace(/^refs\//, "") }));
}

/** A name that starts with `/` is below `refs`; any other may also be a tag's or a branch's. */
function search(name: string, references: readonly Reference[]): Reference[] {
  const places = name.startsWith("/") ? [`refs${name}`] : [`refs/${name}`, `refs/tags/${name}`, `refs/heads/${name}`];
  if (!name.includes("/")) places.unshift(name);
  if (isPattern(name)) {
    // bdep's own branch holds no packages.
    const candidates = references.filter((each) => !each.name.startsWith("refs/heads/build2-control"));
    return candidates.filter((each) => places.some((place) => matchesPath(place, each.name)));
  }

  const named = references.filter((each) => places.includes(each.name));
  if (named.length > 0) return named;
  const startsSo = ({ id, commit }: Reference): boolean => commit.startsWith(name) || id.startsWith(name);
  const abbreviated = name.length >= SHORTEST_ABBREVIATION ? references.filter(startsSo) : [];
  if (new Set(abbreviated.map(({ commit }) => commit)).size === 1) return abbreviated;
  const advice = /^[0-9a-f]{4,}$/i.test(name) ? "; for a commit, write all 40 digits" : "";
  throw new GitError(`the repository has no branch or tag ${quote(name)}${advice}`);
}

/** Tags such as `v1.2.3`; of a version's revisions, only the last. */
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
