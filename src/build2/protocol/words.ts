import { ManifestError } from "../../manifest/manifest.js";

/** Splits on white space outside `'` and `"`. The quotes stay, and there are no escapes. */
export function splitWords(text: string): string[] {
  const words: string[] = [];
  let word = "";
  for (const [piece] of `${text} `.matchAll(/"[^"]*"|'[^']*'|[^\s"']+|\s+|["']/g)) {
    if (piece === '"' || piece === "'") throw new ManifestError(`unterminated quoted string: no closing ${piece}`);
    if (piece.trim() !== "") word += piece;
    else {
      if (word !== "") words.push(word);
      word = "";
    }
  }
  return words;
}

/** Removes the lines that start with `#`, unless they are within a quoted string. Quotes in them mean nothing. */
export const withoutComments = (text: string): string =>
  text.replace(/(?<=^|\n)[ \t\r]*#[^\n]*|("[^"]*"|'[^']*')/g, "$1");

/** Removes one level of quotes, as a worker does before it passes a word on. */
export const unquote = (word: string): string => word.replace(/"([^"]*)"|'([^']*)'/g, "$1$2");
