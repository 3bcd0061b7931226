import path from "node:path";
import { explained, InvalidValue, quote } from "../../build2/error.js";
import { FileError } from "../../build2/file-error.js";
import { parseLocation, type RepositoryLocation } from "../../build2/location.js";
import { splitWords, unquote } from "../../build2/protocol/words.js";
import { readFingerprint } from "../../build2/repositories-manifest.js";
import { ManifestError } from "../../manifest/manifest.js";
import { textProblem } from "../../manifest/text.js";

/** A line of the form `LOCATION NAME cache:DIRECTORY [fingerprint:[FINGERPRINT]] [buildable:yes|no]`. */
export interface LoadtabLine {
  readonly location: RepositoryLocation;
  readonly name: string;
  /** The directory with a copy of the repository's manifests. */
  readonly cache: string;
  /** If it is given, the copy's signature is checked. An empty one accepts any certificate, and also none. */
  readonly fingerprint: string | undefined;
  readonly isBuildable: boolean;
}

export interface ParsedLoadtab {
  readonly lines: readonly LoadtabLine[];
  readonly problems: readonly FileError[];
}

function readOptions(words: readonly string[]): Map<string, string> {
  const options = new Map<string, string>();
  for (const word of words) {
    const [, name, value = ""] = /^(cache|fingerprint|buildable):(.*)$/s.exec(word) ?? [];
    if (word.startsWith("#")) throw new InvalidValue("a comment takes a whole line");
    if (!name) throw new InvalidValue(`unknown option ${quote(word)}: write cache:, fingerprint: or buildable:`);
    if (options.has(name)) throw new InvalidValue(`${name}: is given twice`);
    options.set(name, value);
  }
  return options;
}

function parseLine(text: string, directory: string): LoadtabLine {
  const problem = textProblem(text);
  if (problem) throw new InvalidValue(`${problem}; save the file as UTF-8`);
  const [written = "", name, ...rest] = splitWords(text).map(unquote);
  const location = explained("invalid location", () => parseLocation(written));
  if (location.isLocal) throw new InvalidValue("the location is local; write the URL at which clients fetch it");
  if (!name || (name.startsWith("cache:") && !rest.some((word) => word.startsWith("cache:"))))
    throw new InvalidValue("a display name must follow the location");

  const { cache, fingerprint, buildable = "yes" } = Object.fromEntries(readOptions(rest));
  if (cache === undefined) throw new InvalidValue("cache:DIRECTORY is missing");
  if (buildable !== "yes" && buildable !== "no") throw new InvalidValue("buildable: takes yes or no");
  return {
    location,
    name,
    cache: path.resolve(directory, cache),
    fingerprint: fingerprint && readFingerprint(fingerprint),
    isBuildable: buildable === "yes",
  };
}

/** Parses a loadtab, and lists the problem of each bad line. Relative directories start at that of `file`. */
export function parseLoadtab(content: string, file: string): ParsedLoadtab {
  const lines: LoadtabLine[] = [];
  const problems: FileError[] = [];
  for (const [index, written] of content.split(/\r\n?|\n/).entries()) {
    // Trimming also removes a byte order mark.
    const text = written.trim();
    if (text === "" || text.startsWith("#")) continue;
    try {
      const line = parseLine(text, path.dirname(file));
      const { canonicalName } = line.location;
      if (lines.some(({ location }) => location.canonicalName === canonicalName))
        throw new InvalidValue(`an earlier line has the repository ${canonicalName} already`);
      lines.push(line);
    } catch (error) {
      if (!(error instanceof InvalidValue || error instanceof ManifestError)) throw error;
      problems.push(new FileError(file, error.message, { line: index + 1, column: 1 }));
    }
  }
  return { lines, problems };
}
