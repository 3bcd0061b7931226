import { type Commented, splitComment } from "../../manifest/comment.js";
import { type Manifest, ManifestError, type PositionedManifest, type PositionedPair } from "../../manifest/manifest.js";
import { parsePositionedManifest, unpositioned } from "../../manifest/parse.js";
import { trimBlanksEnd } from "../../manifest/text.js";
import { parseEmail } from "../build-settings.js";
import { completeConstraint, isComplete } from "../constraint.js";
import { explained, InvalidValue, quote } from "../error.js";
import { parsePackageName } from "../name.js";
import { formatUrl, parseUrl } from "../url.js";
import { nonEmpty, readSha256sum, relativePath, Values } from "../values.js";
import { isStub, parseVersion, type Version } from "../version.js";
import {
  type Complete,
  parseConstrains,
  parseDepends,
  parseRequires,
  parseTest,
  type ReportObsolete,
} from "./dependencies.js";
import type { PackageManifest } from "./model.js";
import { completeDistribution, readBuildfiles, readBuilds, readDistribution } from "./named-values.js";
import { sizeProblem } from "./size.js";
import { readChanges, readDescription } from "./texts.js";

export interface PackageOptions {
  /**
   * `source`, the default, is a package's own manifest, in which `$` is replaced and unknown names are refused. `index`
   * is its entry in a repository's index, which has no `$` or `*-file` values, and in which unknown names are skipped.
   */
  readonly form?: "source" | "index";
  /** Skips unknown names and accepts unknown text types in the source form too, as bpkg's `--ignore-unknown` does. */
  readonly ignoreUnknown?: boolean | undefined;
  /**
   * Called for each value that bpkg 0.17 accepts and 0.18 does not, provided that unknown names are being skipped. The
   * value is then read as 0.17 reads it. Otherwise it is refused.
   */
  readonly onObsolete?: ((problem: ManifestError) => void) | undefined;
  /** Changes the package's version before it is substituted for `$`, for example to complete a snapshot version. */
  readonly translateVersion?: (version: Version) => Version;
}

const TEST_NAMES = ["tests", "examples", "benchmarks"].flatMap((name) => [name, `${name}-0.14.0`]);
const FILE_NAMES = ["description-file", "package-description-file", "changes-file", "build-file"];
const MAX_LIST_ITEMS = 5;

/** Parses a package manifest from its text. The only error that it throws is `ManifestError`. */
export function parsePackageManifest(input: string | Uint8Array, options: PackageOptions = {}): PackageManifest {
  const manifest = parsePositionedManifest(input);
  const problem = sizeProblem(manifest);
  if (problem) throw problem;
  return readPackageManifest(manifest, options);
}

/** Reads a package manifest from name-value pairs that are already parsed. */
export function readPackageManifest(
  pairs: Manifest | PositionedManifest,
  options: PackageOptions = {},
): PackageManifest {
  const positioned = "pairs" in pairs ? pairs : unpositioned(pairs);
  checkDependencyOrder(positioned.pairs);
  const values = new Values(positioned);
  const isIndex = options.form === "index";
  const ignoreUnknown = isIndex || options.ignoreUnknown === true;
  if (isIndex) values.forbid([...FILE_NAMES, "fragment"], "in a repository's index");
  else values.forbid(["location", "sha256sum", "fragment"], "in a package's own manifest");

  const obsolete: ReportObsolete = (problem) => {
    if (!ignoreUnknown) throw problem;
    options.onObsolete?.(problem);
  };

  const name = values.one("name", readName) ?? values.missing("package name");
  const written = values.one("version", readVersion) ?? values.missing("package version");
  const version = options.translateVersion?.(written) ?? written;
  const dependentVersion = (): Version => {
    if (isIndex) throw new InvalidValue("'$' is not allowed in a repository's index");
    return version;
  };
  const complete: Complete = (dependency) => {
    const { constraint } = dependency;
    if (!constraint || isComplete(constraint)) return dependency;
    const context = `invalid constraint ${quote(constraint.text)}`;
    return { ...dependency, constraint: explained(context, () => completeConstraint(constraint, dependentVersion())) };
  };

  const manifest = {
    name,
    version,
    ...readHeader(values, version),
    ...readDetails(values, ignoreUnknown),
    depends: values.all(["depends"], (_, pair) => parseDepends(pair, name, complete)),
    constrains: values.all(["constrains"], (_, pair) => complete(parseConstrains(pair, name))),
    requires: values.all(["requires"], (_, pair) => parseRequires(pair, name, obsolete)),
    tests: values.all(TEST_NAMES, (_, pair) => {
      const test = complete(parseTest(pair));
      if (pair.name !== test.kind)
        obsolete(new ManifestError(`bpkg 0.18 cannot read '${pair.name}': write '${test.kind}'`, pair.nameAt));
      return test;
    }),
    location: values.one("location", relativePath),
    sha256sum: values.one("sha256sum", readSha256sum),
    ...readBuilds(values),
    buildfiles: readBuildfiles(values),
    distribution: completeDistribution(readDistribution(values), () => dependentVersion().upstream),
  };
  // Unknown names are reported before missing values, because a misspelled name is the likely cause of both.
  if (!ignoreUnknown) values.refuseUnknown("package manifest");
  if (manifest.licenses.length === 0) values.missing("project license");
  return { ...manifest, summary: manifest.summary ?? values.missing("package summary") };
}

function checkDependencyOrder(pairs: readonly PositionedPair[]): void {
  const first = pairs.findIndex(({ name }) => name === "constrains");
  const late = first < 0 ? undefined : pairs.slice(first).find(({ name }) => name === "depends");
  if (late) throw new ManifestError("depends cannot follow constrains: put it before the first of them", late.nameAt);
}

function readHeader(values: Values, version: Version) {
  const languages = new Set<string>();
  return {
    upstreamVersion: values.one("upstream-version", (value, pair) => {
      if (isStub(version)) throw new ManifestError("a stub has no upstream-version", pair.nameAt);
      return nonEmpty(value, pair);
    }),
    type: values.one("type", (value, pair) => nonEmpty(value.startsWith(",") ? "" : value, pair)),
    languages: values.all(["language"], (value) => readLanguage(value, languages)),
    project: values.one("project", readName),
    priority: values.one("priority", readPriority),
    summary: values.one("summary", nonEmpty),
    licenses: values.all(["license"], readLicense),
  };
}

function readDetails(values: Values, ignoreUnknown: boolean) {
  const readEmail = (value: string, pair: PositionedPair): Commented => parseEmail(pair.name, value);
  return {
    topics: values.one("topics", readList) ?? [],
    keywords: values.one(["keywords", "tags"], readList) ?? [],
    description: readDescription(values, "description", ignoreUnknown),
    packageDescription: readDescription(values, "package-description", ignoreUnknown),
    changes: readChanges(values, ignoreUnknown),
    url: values.one("url", readUrl),
    docUrl: values.one("doc-url", readUrl),
    srcUrl: values.one("src-url", readUrl),
    packageUrl: values.one("package-url", readUrl),
    email: values.one("email", readEmail),
    packageEmail: values.one("package-email", readEmail),
  };
}

function readName(value: string, pair: PositionedPair): string {
  return explained(`invalid ${pair.name === "name" ? "package" : "project"} name`, () => parsePackageName(value));
}

function readVersion(value: string): Version {
  const version = explained("invalid package version", () => parseVersion(value));
  if (version.release === "")
    throw new InvalidValue("invalid package version: only a constraint's version ends in '-'");
  return version;
}

/** Reads a `language` value. build2 reserves the text after a comma for future use, so it is dropped. */
function readLanguage(value: string, seen: Set<string>): string {
  const [written = "", ...role] = (value.split(",")[0] ?? "").split("=");
  const name = written.trimEnd();
  if (!name || (role.length > 0 && role.join("=").trim() !== "impl"))
    throw new InvalidValue("a language is NAME or NAME=impl");
  if (seen.has(name)) throw new InvalidValue(`the language ${quote(name)} is given twice`);
  seen.add(name);
  return role.length > 0 ? `${name}=impl` : name;
}

function readPriority(text: string): Commented {
  const priority = splitComment(text);
  if (/^(low|medium|high|security)$/.test(priority.value)) return priority;
  throw new InvalidValue("a priority is low, medium, high or security");
}

function readLicense(text: string): PackageManifest["licenses"][number] {
  const { value, comment } = splitComment(text);
  const names = splitList(value, ",");
  if (names.length === 0) throw new InvalidValue("empty license");
  for (const name of names) {
    const [scheme = "", rest] = name.split(":");
    if (rest !== undefined && scheme !== "other" && !scheme.includes("DocumentRef-"))
      throw new InvalidValue(`unknown license scheme ${quote(scheme)}: write an SPDX expression or 'other: NAME'`);
  }
  return { names, comment };
}

/** Reads `topics`, `keywords` or `tags`. `tags` is the old form of `keywords`, and is truncated if it is too long. */
function readList(value: string, { name }: PositionedPair): string[] {
  const items = splitList(value, name === "keywords" ? " " : ",");
  if (items.length === 0) throw new InvalidValue(`empty ${name}`);
  if (name !== "topics" && items.some((item) => /[ \t]/.test(item))) throw new InvalidValue(`${name} are single words`);
  if (name !== "tags" && items.length > MAX_LIST_ITEMS) throw new InvalidValue(`more than ${MAX_LIST_ITEMS} ${name}`);
  return items.slice(0, MAX_LIST_ITEMS);
}

function splitList(value: string, separator: string): string[] {
  return value
    .split(separator)
    .map((item) => trimBlanksEnd(item).replace(/^[ \t]+/, ""))
    .filter(Boolean);
}

function readUrl(text: string, { name }: PositionedPair): Commented {
  const { value, comment } = splitComment(text);
  const url = explained(`invalid ${name}`, () => parseUrl(value));
  if (!url.authority?.host || url.scheme.toLowerCase() === "file")
    throw new InvalidValue(`${name} needs a remote host`);
  return { value: formatUrl(url), comment };
}
