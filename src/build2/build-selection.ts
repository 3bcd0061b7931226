import type { BuildSettings, PackageBuilds, PackageConfig } from "./build-settings.js";
import { applyTerms, type ClassExpression } from "./class-expression.js";
import { matchesName } from "./pattern.js";

/** The fields of a target configuration (a line of the buildtab) that decide which packages are built in it. */
interface TargetConfig {
  readonly name: string;
  readonly target: string;
  /** The configuration's classes, including the base classes that `withBaseClasses` adds. */
  readonly classes: ReadonlySet<string>;
}

/** The reason why a package is not built in a target configuration. */
export interface Exclusion {
  /** The manifest value that excludes the build, such as `builds: -windows` or `build-exclude: **-O3`. */
  readonly rule: string;
  /** The comment on that manifest value, or an empty string. */
  readonly comment: string;
}

/** Returns a package configuration's build settings, falling back to the package's where it has none of its own. */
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

/** Returns why a package is not built in `config`, if it is not. `startClass` applies if `builds` names no class. */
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
  // Terms only select within the underlying classes, so a configuration outside those is always excluded.
  if (!start.underlying.some((name) => classes.has(name)))
    return { rule: `builds: ${start.underlying.join(" ")}`, comment: start.comment };

  let exclusion: Exclusion | undefined;
  for (const { terms, text, comment } of builds) {
    if (applyTerms(terms, classes, !exclusion)) exclusion = undefined;
    else exclusion ??= { rule: `builds: ${text}`, comment };
  }
  return exclusion;
}
