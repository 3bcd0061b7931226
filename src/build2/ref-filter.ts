import { InvalidValue } from "./error.js";

/** One item of a git location's fragment, `[+|-][NAME][@COMMIT]`. Without name and commit it means all version tags. */
export interface RefFilter {
  readonly exclusion: boolean;
  /** A reference's name, or a pattern for names. */
  readonly name?: string;
  readonly commit?: string;
}

const VERSION_TAGS: RefFilter = { exclusion: false };

/** Parses a git location's fragment. The version tags are selected if it is absent or starts with a second `#`. */
export function parseRefFilters(fragment: string | undefined): RefFilter[] {
  if (fragment === undefined) return [VERSION_TAGS];
  if (fragment.startsWith("#")) return [VERSION_TAGS, ...fragment.slice(1).split(",").map(parseRefFilter)];
  return fragment.split(",").map(parseRefFilter);
}

function parseRefFilter(item: string): RefFilter {
  const exclusion = item.startsWith("-");
  const text = item.replace(/^[+-]/, "");
  if (/^[0-9a-f]{40}$/i.test(text)) return { exclusion, commit: text };

  const at = text.includes("@") ? text.indexOf("@") : text.length;
  const name = text.slice(0, at) || undefined;
  const commit = text.slice(at + 1) || undefined;
  if (!name && !commit) throw new InvalidValue("write a branch, tag or commit after '#', such as #main");
  if (commit && Buffer.byteLength(commit) !== 40) throw new InvalidValue("write all 40 digits of the commit after '@'");
  return { exclusion, name, commit };
}
