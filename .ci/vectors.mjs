#!/usr/bin/env node
// Compares the built code in dist/ with answers that build2's own libraries gave: every result, and the position of
// every error. The wording of errors is ours. Usage: node .ci/vectors.mjs DIRECTORY
import { readdirSync, readFileSync } from "node:fs";
import path from "node:path";
import { inspect, isDeepStrictEqual } from "node:util";
import { exclusionFrom } from "../dist/build2/build-selection.js";
import { addBuilds, addConstraint, emptySettings } from "../dist/build2/build-settings.js";
import { withBaseClasses } from "../dist/build2/class-expression.js";
import { completeConstraint, isComplete, parseConstraint, satisfies } from "../dist/build2/constraint.js";
import { InvalidValue } from "../dist/build2/error.js";
import { parseLocation } from "../dist/build2/location.js";
import { packageNameProblem } from "../dist/build2/name.js";
import { applyOverrides, parseOverrides } from "../dist/build2/overrides.js";
import { parsePackageManifest } from "../dist/build2/package/parse.js";
import { packageValues } from "../dist/build2/package/serialize.js";
import { compareVersions, parseVersion, versionKey } from "../dist/build2/version.js";
import { splitComment } from "../dist/manifest/comment.js";
import { ManifestError } from "../dist/manifest/manifest.js";
import { parseManifestList, parsePositionedManifest } from "../dist/manifest/parse.js";
import { serializeManifest, serializeManifestList } from "../dist/manifest/serialize.js";
import { textProblem } from "../dist/manifest/text.js";

const directory = process.argv[2];
if (!directory) {
  console.error("usage: node .ci/vectors.mjs DIRECTORY");
  process.exit(2);
}
const load = (file) => JSON.parse(readFileSync(path.join(directory, file), "utf8"));
const inputOf = (row) => (row.textHex === undefined ? row.text : Buffer.from(row.textHex, "hex"));
const pick = (row, ...names) => Object.fromEntries(names.map((name) => [name, row[name]]));
const refusal = ({ line = 0, column = 0 }) => ({ refusedAt: [line, column] });

/** A result, or where our own kind of error points. Any other exception ends the run. */
function outcome(compute) {
  try {
    return compute();
  } catch (error) {
    if (error instanceof ManifestError || error instanceof InvalidValue) return refusal(error);
    throw error;
  }
}

/** The result for the input without its BOM, or white space: we accept those on purpose, and build2 does not. */
function asIfTidy(row, tidy, compute) {
  return typeof row.text === "string" && tidy(row.text) !== row.text
    ? outcome(() => compute(tidy(row.text)))
    : undefined;
}
const withoutBom = (text) => text.replace(/^\ufeff/, "");

function describeLocation(text) {
  const location = parseLocation(text);
  if (location.isLocal) return "local";
  const parts = pick(location, "type", "canonicalName", "host", "port", "path");
  return { ...parts, string: location.text, fragment: location.fragment ?? null };
}

function describeOverrides(input) {
  const values = parseOverrides(input);
  return { values, saved: values.length > 0 ? serializeManifest(values) : null };
}

function describeSatisfaction(constraint, row) {
  const select = (texts, wanted) => texts.filter((text) => satisfies(parseVersion(text), constraint) === wanted);
  return [select(row.satisfiedBy, true), select(row.notSatisfiedBy, false)];
}

// Each check yields pairs: what we make of a row, and what the row says.
const CHECKS = {
  *"manifest-parse.json"(row) {
    const expected = asIfTidy(row, withoutBom, parseManifestList) ?? row.manifests ?? refusal(row.error);
    yield [outcome(() => parseManifestList(inputOf(row))), expected];
    yield [outcome(() => parseManifestList(Buffer.from(inputOf(row)))), expected];
  },

  *"manifest-serialize.json"(row) {
    // A string cannot hold invalid UTF-8, so such bytes have to be refused before they become one.
    const bytes = row.manifests.flat(2).find((text) => typeof text !== "string");
    if (bytes) return yield [textProblem(Buffer.from(bytes.hex, "hex")) !== undefined, row.error !== undefined];
    const write = (longLines) => outcome(() => serializeManifestList(row.manifests, { longLines }));
    yield [write(false), row.text ?? refusal(row.error)];
    yield [write(true), row.longLinesText ?? refusal(row.error)];
    if (!row.error) yield [isDeepStrictEqual(parseManifestList(row.text), row.manifests), row.roundTrips];
  },

  *"value-comment.json"(row) {
    yield [splitComment(row.text), pick(row, "value", "comment")];
  },

  *"graphic.json"(row) {
    yield [textProblem(inputOf(row)) === undefined, row.accepted];
  },

  *"codepoint-ranges.json"({ first, last, type }) {
    const kinds = new Set();
    for (let codePoint = first; codePoint <= last; codePoint++) {
      if (![9, 10, 13].includes(codePoint))
        kinds.add(textProblem(String.fromCodePoint(codePoint))?.match(/\((.*)\)/)[1] ?? "graphic");
    }
    yield [[...kinds], [type]];
  },

  *"name.json"(row) {
    yield [packageNameProblem(row.text) === undefined, row.accepted];
  },

  *"version.json"(row) {
    const fields = ["string", "epoch", "upstream", "release", "revision", "canonicalUpstream", "canonicalRelease"];
    const describe = ({ text, release = null, revision = null, ...rest }) => ({
      ...rest,
      string: text,
      release,
      revision,
    });
    yield [outcome(() => describe(parseVersion(row.text))), row.error ? refusal(row.error) : pick(row, ...fields)];
  },

  *"version-compare.json"(row) {
    const [a, b] = [parseVersion(row.a), parseVersion(row.b)];
    yield [compareVersions(a, b), row.result];
    yield [compareVersions(a, b, { ignoreRevision: true }), row.ignoringRevision];
    yield [Buffer.compare(Buffer.from(versionKey(a)), Buffer.from(versionKey(b))), row.result];
  },

  *"location.json"(row) {
    const parts = pick(row, "type", "canonicalName", "host", "port", "path", "string", "fragment");
    const expected = row.accepted ? parts : row.error ? refusal(row.error) : "local";
    const tidied = asIfTidy(row, (text) => text.trim(), describeLocation);
    yield [outcome(() => describeLocation(row.text)), tidied ?? expected];
  },

  *"overrides.json"(row) {
    const expected = row.accepted ? pick(row, "values", "saved") : refusal(row.error);
    yield [outcome(() => describeOverrides(inputOf(row))), asIfTidy(row, withoutBom, describeOverrides) ?? expected];
    if (!row.package) return;
    const apply = () => applyOverrides(parsePackageManifest(row.package), parsePositionedManifest(row.text));
    yield [outcome(() => serializeManifest(packageValues(apply()))), row.applied ?? refusal(row.applyError)];
  },

  *"constraint.json"(row) {
    const constraint = outcome(() => parseConstraint(row.text));
    if (row.error || constraint.refusedAt) return yield [constraint, row.error ? refusal(row.error) : row.string];
    const show = (endpoint) => endpoint?.text ?? endpoint ?? null;
    const { text, min, max } = constraint;
    yield [
      { ...pick(constraint, "minOpen", "maxOpen"), string: text, min: show(min), max: show(max) },
      pick(row, "minOpen", "maxOpen", "string", "min", "max"),
    ];
    yield [isComplete(constraint), row.complete];
    const effective = row.dependent
      ? outcome(() => completeConstraint(constraint, parseVersion(row.dependent)))
      : constraint;
    if (row.dependent) yield [effective.text ?? effective, row.effective ?? refusal(row.effectiveError)];
    if (row.satisfiedBy) yield [describeSatisfaction(effective, row), [row.satisfiedBy, row.notSatisfiedBy]];
  },

  *"class-expr.json"(row) {
    const { baseOf, configs } = load("class-hierarchy.json");
    const select = () => {
      const settings = emptySettings();
      for (const text of row.builds) addBuilds(settings, text);
      for (const [name, text] of row.constraints ?? []) addConstraint(settings, name === "build-exclude", text);
      const withBases = (config) => ({
        ...config,
        classes: withBaseClasses(config.classes, new Map(Object.entries(baseOf))),
      });
      const included = configs.filter((config) => !exclusionFrom(settings, withBases(config)));
      return { normalized: settings.builds.map(({ text }) => text), included: included.map(({ name }) => name) };
    };
    yield [outcome(select), row.error ? refusal({}) : pick(row, "normalized", "included")];
  },
};

const unchecked = readdirSync(directory).filter((file) => /(?<!class-hierarchy)\.json$/.test(file) && !CHECKS[file]);
let failures = unchecked.length;
for (const file of unchecked) console.error(`${file}: no check reads this file`);

for (const [file, check] of Object.entries(CHECKS)) {
  const rows = load(file);
  let differing = 0;
  for (const row of rows) {
    const difference = [...check(row)].find(([ours, theirs]) => !isDeepStrictEqual(ours, theirs));
    if (!difference) continue;
    differing++;
    const [ours, theirs] = difference.map((value) => inspect(value, { depth: 5, breakLength: Infinity }));
    console.error(`${file}: ${JSON.stringify(row).slice(0, 200)}\n  ours:   ${ours}\n  theirs: ${theirs}`);
  }
  console.log(`${file}: ${rows.length - differing} of ${rows.length} agree`);
  failures += rows.length === 0 ? 1 : differing;
}
process.exitCode = failures > 0 ? 1 : 0;
