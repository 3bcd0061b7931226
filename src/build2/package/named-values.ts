// This file reads the manifest values whose names the package partly chooses, such as `CONFIG-builds` or `debian-name`.

import { posix } from "node:path";
import { splitComment } from "../../manifest/comment.js";
import { type Manifest, ManifestError, type PositionedPair } from "../../manifest/manifest.js";
import {
  addBotKey,
  addBuilds,
  addConstraint,
  type BuildValueName,
  checkCount,
  EMAIL_FIELDS,
  emptyConfig,
  emptySettings,
  hasSuffix,
  type PackageBuilds,
  type PackageConfig,
  parseAuxiliary,
  parseBuildValueName,
  parseEmail,
} from "../build-settings.js";
import { InvalidValue, located, quote } from "../error.js";
import { nonEmpty, type Values } from "../values.js";
import type { Buildfiles } from "./model.js";

/** Returns a function that throws when it sees the same `key` for the second time. */
function onlyOnce(): (pair: PositionedPair, key?: string) => void {
  const seen = new Set<string>();
  return (pair, key = pair.name) => {
    if (seen.has(key)) throw new ManifestError(`${quote(key)} is given twice`, pair.nameAt);
    seen.add(key);
  };
}

export function readBuilds(values: Values): PackageBuilds {
  const common = emptySettings();
  const configs = new Map([["default", emptyConfig("default")]]);
  const once = onlyOnce();
  const configNamed = (name: string): PackageConfig => {
    const config = configs.get(name) ?? emptyConfig(name);
    checkCount(configs.set(name, config).size, "build configurations");
    return config;
  };
  // An email value does not define a package configuration, so these are applied once all configurations are known.
  const emails: { pair: PositionedPair; config: string; kind: keyof typeof EMAIL_FIELDS }[] = [];

  const read = ({ kind, config, environment }: BuildValueName, pair: PositionedPair): void => {
    const settings = () => (config ? configNamed(config) : common);
    if (kind === "builds") addBuilds(settings(), pair.value);
    else if (kind === "build-include" || kind === "build-exclude")
      addConstraint(settings(), kind === "build-exclude", pair.value);
    else if (kind === "build-bot") addBotKey(settings(), pair.value);
    else {
      once(pair);
      const { value, comment } = splitComment(pair.value);
      if (kind === "build-auxiliary")
        checkCount(settings().auxiliaries.push(parseAuxiliary(environment, pair.value)), "auxiliary machines");
      else if (kind === "build-config") Object.assign(settings(), { arguments: value, comment });
      else emails.push({ pair, config, kind });
    }
  };
  values.others((pair) => {
    const name = parseBuildValueName(pair.name);
    if (name) read(name, pair);
    return name !== undefined;
  });

  for (const { pair, config, kind } of emails) {
    const settings = config ? configs.get(config) : common;
    if (!settings) throw new ManifestError(`there is no build configuration ${quote(config)}`, pair.nameAt);
    settings[EMAIL_FIELDS[kind]] = located(pair.valueAt, () => parseEmail(kind, pair.value));
  }
  return { common, configs: [...configs.values()] };
}

export function readBuildfiles(values: Values): Buildfiles {
  let naming: Buildfiles["naming"];
  const texts = new Map<string, string>();
  const references: Buildfiles["references"][number][] = [];
  const once = onlyOnce();

  values.others((pair) => {
    const isReference = pair.name === "build-file";
    const [, path, ending] =
      (isReference ? /^(.+)\.(build2?)$/s.exec(pair.value) : /^(.+)-(build2?)$/s.exec(pair.name)) ?? [];
    if (isReference && !path) throw new InvalidValue("a build-file's name ends in .build or .build2");
    if (!path) return false;

    naming ??= ending === "build" ? "build" : "build2";
    if (naming !== ending) throw new InvalidValue(`'${ending}' and '${naming}' file names cannot be mixed`);
    const name = buildfileName(path);
    if (isReference && (name === "bootstrap" || name === "root"))
      throw new InvalidValue(`${name}.${naming} is always included`);
    once(pair, `${name}.${naming}`);
    if (isReference) references.push({ name, at: pair.valueAt });
    else texts.set(name, pair.value);
    return true;
  });

  const others = [...texts]
    .filter(([name]) => name !== "bootstrap" && name !== "root")
    .map(([name, text]) => ({ name, text }));
  return { naming, bootstrap: texts.get("bootstrap"), root: texts.get("root"), others, references };
}

function buildfileName(path: string): string {
  const name = posix.normalize(path);
  if (/^(\/|\.\.?(\/|$))|\\|\/$/.test(name))
    throw new InvalidValue(`${quote(path)} is not a file within the build directory, written with '/'`);
  return name;
}

/** Reads the `DISTRIBUTION-name`, `DISTRIBUTION-version` and `DISTRIBUTION-to-downstream-version` values. */
export function readDistribution(values: Values): PositionedPair[] {
  const pairs: PositionedPair[] = [];
  const once = onlyOnce();
  values.others((pair) => {
    const suffix = ["-name", "-to-downstream-version", "-version"].find((suffix) => hasSuffix(pair.name, suffix));
    if (!suffix) return false;
    const distribution = pair.name.slice(0, -suffix.length);
    if (distribution.includes("-"))
      throw new ManifestError(`the distribution name ${quote(distribution)} holds '-'`, pair.nameAt);
    if (suffix === "-version") once(pair);
    nonEmpty(pair.value, pair);
    pairs.push(pair);
    return true;
  });
  return pairs;
}

/** Replaces `$` in each `DISTRIBUTION-version` value with the result of `version`. */
export function completeDistribution(pairs: readonly PositionedPair[], version: () => string): Manifest {
  return pairs.map(({ name, value, valueAt }) => [
    name,
    value === "$" && /^[^-]+-version$/.test(name) ? located(valueAt, version) : value,
  ]);
}
