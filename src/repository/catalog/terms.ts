import { type Manifest, valueOf } from "../../manifest/manifest.js";

/** Where in a package a search term was found, from the best match to the worst. */
export enum Rank {
  NameWord,
  NamePart,
  Summary,
  Description,
}

/** These limits bound how much one package can add to the search index. */
const SUMMARY_CHARACTERS = 500;
const DESCRIPTION_CHARACTERS = 2000;
const WORD_CHARACTERS = 24;

const SHORTEST_SUMMARY_PREFIX = 3;

const shortened = (words: string[] | null): string[] => (words ?? []).map((word) => word.slice(0, WORD_CHARACTERS));

/** Splits text into search words without accents or case. A trailing `+` or `#` is kept, for `c++` and `c#`. */
export function wordsOf(text: string): string[] {
  // Most texts are in ASCII, for which the general way takes several times as long.
  if (!/[^\0-\x7f]/.test(text)) return shortened(text.toLowerCase().match(/[a-z0-9]+[+#]*/g));
  const plain = text.normalize("NFKD").replace(/\p{M}/gu, "").toLowerCase();
  return shortened(plain.match(/[\p{L}\p{N}]+[+#]*/gu));
}

/** Returns every search term that should find a package, each with its best rank. */
export function termsOf(manifest: Manifest): Map<string, Rank> {
  const terms = new Map<string, Rank>();
  const add = (term: string, rank: Rank): void => {
    if (!terms.has(term)) terms.set(term, rank);
  };
  const wordsIn = (limit: number, ...names: string[]): string[] =>
    wordsOf(names.map((name) => valueOf(manifest, name)?.slice(0, limit)).join(" "));

  const nameWords = wordsIn(SUMMARY_CHARACTERS, "name").flatMap((word) =>
    /^lib./.test(word) ? [word, word.slice("lib".length)] : word,
  );
  for (const word of nameWords) add(word, Rank.NameWord);
  for (const word of nameWords) {
    for (let cut = 1; cut < word.length; cut++) {
      add(word.slice(0, cut), Rank.NamePart);
      if (word.length - cut > 1) add(word.slice(cut), Rank.NamePart);
    }
  }
  for (const word of wordsIn(SUMMARY_CHARACTERS, "project", "summary", "keywords", "tags", "topics")) {
    for (let end = Math.min(SHORTEST_SUMMARY_PREFIX, word.length); end <= word.length; end++) {
      add(word.slice(0, end), Rank.Summary);
    }
  }
  for (const word of wordsIn(DESCRIPTION_CHARACTERS, "description", "package-description")) add(word, Rank.Description);
  return terms;
}
