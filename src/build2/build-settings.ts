import { type Commented, mergeComment, splitComment } from "../manifest/comment.js";
import type { Manifest } from "../manifest/manifest.js";
import { type ClassExpression, parseClassExpression } from "./class-expression.js";
import { explained, InvalidValue } from "./error.js";

/** A `build-include` or `build-exclude` value: patterns for a configuration's name and its target. */
export interface BuildConstraint {
  readonly exclusion: boolean;
  readonly config: string;
  readonly target?: string | undefined;
  readonly comment: string;
}

/** A `build-auxiliary[-ENVIRONMENT]` value, which is a pattern for a machine that runs beside the build machine. */
interface BuildAuxiliary {
  readonly environment: string;
  readonly config: string;
  readonly comment: string;
}

/** The values that say where to build and whom to notify, for a whole package or for one of its configurations. */
export interface BuildSettings {
  builds: ClassExpression[];
  constraints: BuildConstraint[];
  auxiliaries: BuildAuxiliary[];
  botKeys: string[];
  /** An empty address turns notifications off. */
  email?: Commented | undefined;
  warningEmail?: Commented | undefined;
  errorEmail?: Commented | undefined;
}

/** A package configuration: `NAME-build-config` and the other values that start with its name. */
export interface PackageConfig extends BuildSettings {
  readonly name: string;
  arguments: string;
  comment: string;
}

export interface PackageBuilds {
  readonly common: BuildSettings;
  /** The package configurations, of which the first is always `default`. */
  readonly configs: readonly PackageConfig[];
}

export const EMAIL_FIELDS = {
  "build-email": "email",
  "build-warning-email": "warningEmail",
  "build-error-email": "errorEmail",
} as const;

const KINDS = [
  "build-bot",
  "build-config",
  "builds",
  "build-include",
  "build-exclude",
  "build-email",
  "build-warning-email",
  "build-error-email",
] as const;

/** The parts of a build value's name, which is `[CONFIG-]KIND` or `[CONFIG-]build-auxiliary[-ENVIRONMENT]`. */
export interface BuildValueName {
  readonly kind: (typeof KINDS)[number] | "build-auxiliary";
  /** The package configuration's name, or an empty string if the value applies to the whole package. */
  readonly config: string;
  readonly environment: string;
}

export function parseBuildValueName(name: string): BuildValueName | undefined {
  const auxiliary = parseAuxiliaryName(name);
  if (auxiliary) return { kind: "build-auxiliary", ...auxiliary };
  const kind = KINDS.find((kind) => (name === kind ? kind !== "build-config" : hasSuffix(name, `-${kind}`)));
  return kind && { kind, config: name === kind ? "" : name.slice(0, -kind.length - 1), environment: "" };
}

export function hasSuffix(name: string, suffix: string): boolean {
  return name.length > suffix.length && name.endsWith(suffix);
}

function parseAuxiliaryName(name: string): { config: string; environment: string } | undefined {
  if (name === "build-auxiliary") return { config: "", environment: "" };
  if (hasSuffix(name, "-build-auxiliary"))
    return { config: name.slice(0, -"-build-auxiliary".length), environment: "" };
  if (/^build-auxiliary-./s.test(name)) return { config: "", environment: name.slice("build-auxiliary-".length) };
  const [config, environment, ambiguous] = name.split("-build-auxiliary-");
  return config && environment && ambiguous === undefined ? { config, environment } : undefined;
}

export function emptySettings(): BuildSettings {
  return { builds: [], constraints: [], auxiliaries: [], botKeys: [] };
}

export function emptyConfig(name: string): PackageConfig {
  return { name, arguments: "", comment: "", ...emptySettings() };
}

// Every rule is evaluated for every target configuration, so without these limits one package could stall the server.
const MAX_COUNT = 200;
const MAX_RULE_LENGTH = 1000;

export function checkCount(count: number, what: string): void {
  if (count > MAX_COUNT) throw new InvalidValue(`more than ${MAX_COUNT} ${what}`);
}

function splitRule(text: string): Commented {
  const rule = splitComment(text);
  if (rule.value.length > MAX_RULE_LENGTH) throw new InvalidValue(`longer than ${MAX_RULE_LENGTH} characters`);
  return rule;
}

export function addBuilds(settings: BuildSettings, text: string): void {
  const { value, comment } = splitRule(text);
  const expression = explained("invalid package builds", () => parseClassExpression(value, comment));
  if (expression.underlying.length > 0 && settings.builds.length > 0)
    throw new InvalidValue("only the first builds value names classes to start from: write +CLASS, -CLASS or &CLASS");
  checkCount(settings.builds.push(expression), "builds values");
}

export function addConstraint(settings: BuildSettings, exclusion: boolean, text: string): void {
  const { value, comment } = splitRule(text);
  const slash = value.indexOf("/");
  const [config, target] = slash === -1 ? [value] : [value.slice(0, slash), value.slice(slash + 1)];
  if (!config) throw new InvalidValue("empty build configuration name pattern");
  if (target === "") throw new InvalidValue("empty build target pattern");
  checkCount(
    settings.constraints.push({ exclusion, config, target, comment }),
    "build-include and build-exclude values",
  );
}

export function addBotKey(settings: BuildSettings, key: string): void {
  if (!key) throw new InvalidValue("empty build bot public key");
  if (settings.botKeys.includes(key)) throw new InvalidValue("duplicate build bot public key");
  checkCount(settings.botKeys.push(key), "build bot keys");
}

export function parseAuxiliary(environment: string, text: string): BuildAuxiliary {
  const { value: config, comment } = splitRule(text);
  if (!config) throw new InvalidValue("empty build auxiliary configuration name pattern");
  return { environment, config, comment };
}

export function parseEmail(kind: string, text: string): Commented {
  const email = splitComment(text);
  if (!email.value && kind !== "build-email") throw new InvalidValue(`empty ${kind}`);
  return email;
}

/** Serializes the settings that say where to build, in the order in which bpkg writes them. */
export function selectionValues(settings: BuildSettings, prefix = ""): Manifest {
  const pair = (name: string, value: string, comment: string): Manifest[number] => [
    prefix + name,
    mergeComment({ value, comment }),
  ];
  return [
    ...settings.builds.map(({ text, comment }) => pair("builds", text, comment)),
    ...settings.constraints.map(({ exclusion, config, target, comment }) =>
      pair(exclusion ? "build-exclude" : "build-include", target ? `${config}/${target}` : config, comment),
    ),
    ...settings.auxiliaries.map(({ environment, config, comment }) =>
      pair(environment ? `build-auxiliary-${environment}` : "build-auxiliary", config, comment),
    ),
    ...settings.botKeys.map((key): Manifest[number] => [`${prefix}build-bot`, key]),
  ];
}

export function emailValues(settings: BuildSettings, prefix = ""): Manifest {
  return Object.entries(EMAIL_FIELDS).flatMap(([name, field]): Manifest => {
    const email = settings[field];
    return email ? [[prefix + name, mergeComment(email)]] : [];
  });
}

export function configValues(config: PackageConfig): Manifest {
  const prefix = `${config.name}-`;
  const definition = mergeComment({ value: config.arguments, comment: config.comment });
  const own: Manifest = definition ? [[`${prefix}build-config`, definition]] : [];
  return [...selectionValues(config, prefix), ...own, ...emailValues(config, prefix)];
}
