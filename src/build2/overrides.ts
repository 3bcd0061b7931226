import { splitComment } from "../manifest/comment.js";
import { type Manifest, ManifestError, type PositionedManifest, type PositionedPair } from "../manifest/manifest.js";
import { parseFirstPositionedManifest } from "../manifest/parse.js";
import {
  addBotKey,
  addBuilds,
  addConstraint,
  type BuildSettings,
  type BuildValueName,
  checkCount,
  EMAIL_FIELDS,
  emptyConfig,
  emptySettings,
  type PackageBuilds,
  type PackageConfig,
  parseAuxiliary,
  parseBuildValueName,
  parseEmail,
} from "./build-settings.js";
import { parseClassExpression } from "./class-expression.js";
import { located, quote } from "./error.js";

/** Parses a CI request's overrides, and checks all that can be checked without a package. Throws `ManifestError`. */
export function parseOverrides(input: string | Uint8Array): Manifest {
  const overrides = parseFirstPositionedManifest(input);
  new Overrider({ common: emptySettings(), configs: [] }, false).apply(overrides);
  return overrides.pairs.map(({ name, value }) => [name, value]);
}

/** Returns a copy of the package with the overrides applied. Throws `ManifestError` if one cannot be applied. */
export function applyOverrides<T extends PackageBuilds>(manifest: T, overrides: PositionedManifest): T {
  const copy = structuredClone({ common: manifest.common, configs: manifest.configs });
  return { ...manifest, ...new Overrider(copy, true).apply(overrides) };
}

/** A group of values that are overridden together. The first override of any of them clears the package's own. */
class Group {
  private first: { readonly name: string; readonly isCommon: boolean } | undefined;
  private readonly overridden = new Set<BuildSettings>();

  constructor(
    private readonly clear: (settings: BuildSettings) => void,
    /** Updates a package configuration that has no override in this group while other configurations have one. */
    private readonly leaveOut: (config: BuildSettings) => void = () => {},
  ) {}

  enter({ name, nameAt }: PositionedPair, isCommon: boolean, settings: BuildSettings): void {
    this.first ??= { name, isCommon };
    if (this.first.isCommon !== isCommon)
      throw new ManifestError(`${quote(name)} and ${quote(this.first.name)} cannot both be overridden`, nameAt);
    if (!this.overridden.has(settings)) this.clear(settings);
    this.overridden.add(settings);
  }

  /** Updates the package configurations after the last override. One for the whole package clears their own values. */
  finish(configs: readonly PackageConfig[], clearAll = this.clear): void {
    if (!this.first) return;
    for (const config of configs) {
      if (this.first.isCommon) clearAll(config);
      else if (!this.overridden.has(config)) this.leaveOut(config);
    }
  }
}

const NO_EMAILS = { email: undefined, warningEmail: undefined, errorEmail: undefined };

class Overrider {
  private readonly common: BuildSettings;
  private readonly configs: Map<string, PackageConfig>;
  private readonly created = new Set<BuildSettings>();
  private readonly withNewBuilds = new Set<BuildSettings>();
  private readonly selection = new Group(
    (settings) => Object.assign(settings, { constraints: [] }),
    (config) => Object.assign(config, { builds: [parseClassExpression("none")], constraints: [] }),
  );
  private readonly bots = new Group((settings) => Object.assign(settings, { botKeys: [] }));
  private readonly emails = new Group(
    (settings) => Object.assign(settings, NO_EMAILS),
    (config) => Object.assign(config, NO_EMAILS, { email: { value: "", comment: "" } }),
  );

  /** If `hasPackage` is false, only the syntax is checked: every configuration and auxiliary is assumed to exist. */
  constructor(
    { common, configs }: PackageBuilds,
    private readonly hasPackage: boolean,
  ) {
    this.common = common;
    this.configs = new Map(configs.map((config) => [config.name, config]));
  }

  apply({ pairs }: PositionedManifest): PackageBuilds {
    for (const pair of pairs) {
      const name = parseBuildValueName(pair.name);
      if (!name) throw new ManifestError(`cannot override ${quote(pair.name)}: only build values can be`, pair.nameAt);
      located(pair.valueAt, () => this.override(name, pair));
    }
    const configs = [...this.configs.values()];
    this.selection.finish(configs, (config) => Object.assign(config, { builds: [], constraints: [] }));
    this.bots.finish(configs);
    this.emails.finish(configs);
    return { common: this.common, configs };
  }

  private override(name: BuildValueName, pair: PositionedPair): void {
    const { kind } = name;
    const isCommon = name.config === "";
    const settings = isCommon ? this.common : this.configFor(name, pair);
    if (kind === "build-config") {
      const { value, comment } = splitComment(pair.value);
      Object.assign(settings, { arguments: value, comment });
    } else if (kind === "builds") {
      this.selection.enter(pair, isCommon, settings);
      if (!this.withNewBuilds.has(settings)) settings.builds = [];
      this.withNewBuilds.add(settings);
      addBuilds(settings, pair.value);
    } else if (kind === "build-include" || kind === "build-exclude") {
      this.selection.enter(pair, isCommon, settings);
      addConstraint(settings, kind === "build-exclude", pair.value);
    } else if (kind === "build-bot") {
      this.bots.enter(pair, isCommon, settings);
      addBotKey(settings, pair.value);
    } else if (kind === "build-auxiliary") {
      this.overrideAuxiliary(settings, name.environment, pair);
    } else {
      this.emails.enter(pair, isCommon, settings);
      settings[EMAIL_FIELDS[kind]] = parseEmail(kind, pair.value);
    }
  }

  private configFor({ kind, config: name }: BuildValueName, pair: PositionedPair): PackageConfig {
    const existing = this.configs.get(name);
    if (existing) return existing;
    if (this.hasPackage && kind !== "build-config") {
      const problem = `cannot override ${quote(pair.name)}: the package has no configuration ${quote(name)}`;
      throw new ManifestError(problem, pair.nameAt);
    }
    const config = emptyConfig(name);
    checkCount(this.configs.set(name, config).size, "build configurations");
    this.created.add(config);
    return config;
  }

  /**
   * An override can replace an auxiliary machine, but can add one only to a configuration that the overrides create.
   */
  private overrideAuxiliary(settings: BuildSettings, environment: string, pair: PositionedPair): void {
    const auxiliary = parseAuxiliary(environment, pair.value);
    if (!this.hasPackage) return;
    const index = settings.auxiliaries.findIndex((other) => other.environment === environment);
    if (index !== -1) settings.auxiliaries[index] = auxiliary;
    else if (this.created.has(settings)) checkCount(settings.auxiliaries.push(auxiliary), "auxiliary machines");
    else throw new ManifestError(`cannot override ${quote(pair.name)}: the package has no such value`, pair.nameAt);
  }
}
