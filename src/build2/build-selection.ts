import type { BuildSettings, PackageBuilds, PackageConfig } from "./build-settings.js";
import { applyTerms, type ClassExpression } from "./class-expression.js";
import { matchesName } from "./pattern.js";

/** A line of the buildtab, as far as selection needs it. */
export interface TargetConfig {
  readonly name: string;
  readonly target: string;
  /** Its own classes and their bases: see `withBaseClasses`. */
  readonly classes: ReadonlySet<string>;
}

/** Why a package is not built somewhere. */
export interface Exclusion {
  /** The value that decided, such as `builds: -windows` or `build-exclude: **-O3`. */
  readonly rule: string;
  /** The package's own comment on it, or empty. */
  readonly comment: string;
}

/** What holds for one package configuration: its own values, and the package's where it has none. */
export function effectiveSettings({ common }: PackageBuilds, config: PackageConfig): BuildSettings {
  const hasOwnSelection = config.builds.length + config.constraints.length > 0;
  const mail = config.email || config.warningEmail || config.errorEmail ? config : common;
  return {
    builds: config.builds.length > 0 ? config.builds : common.builds,
    constraints: hasOwnSelection ? config.constraints : common.constraints,
    auxiliaries: config.auxiliaries.length > 0 ? config.auxiliaries : common.auxiliaries,
    botKeys: config.botKeys.length > 0 ? config.botKeys : common.botKeys,
    email: mail.email,
    warningEmail: mail.warningEmail,
    errorEmail: mail.errorEmail,
  };
}

/** `undefined` if the package is to be built in `config`. Without classes to start from, `startClass` is the one. */
export function exclusionFrom(
  { builds, constraints }: Pick<BuildSettings, "builds" | "constraints">,
  config: TargetConfig,
  startClass = "default",
): Exclusion | undefined {
  const byClass = exclusionByClass(builds, config.classes, startClass);
  if (byClass) return byClass;

  const first = constraints.find(
    ({ config: name, target }) => matchesName(name, config.name) && (!target || matchesName(target, config.target)),
  );
  if (!first?.exclusion) return undefined;
  return { rule: `build-exclude: ${first.config}${first.target ? `/${first.target}` : ""}`, comment: first.comment };
}

function exclusionByClass(
  builds: readonly ClassExpression[],
  classes: ReadonlySet<string>,
  startClass: string,
): Exclusion | undefined {
  const start = builds[0]?.underlying.length ? builds[0] : { underlying: [startClass], comment: "" };
  // No later term can add a configuration from outside the classes to start from.
  if (!start.underlying.some((name) => classes.has(name)))
    return { rule: `builds: ${start.underlying.join(" ")}`, comment: start.comment };

  let exclusion: Exclusion | undefined;
  for (const { terms, text, comment } of builds) {
    if (applyTerms(terms, classes, !exclusion)) exclusion = undefined;
    else exclusion ??= { rule: `builds: ${text}`, comment };
  }
  return exclusion;
}
