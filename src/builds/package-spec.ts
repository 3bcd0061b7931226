import { effectiveSettings } from "../build2/build-selection.js";
import type { BuildConstraint, PackageConfig } from "../build2/build-settings.js";
import { completeConstraint } from "../build2/constraint.js";
import { nameKey } from "../build2/name.js";
import { formatAlternatives, formatTest } from "../build2/package/dependencies.js";
import type { PackageManifest, TestDependency } from "../build2/package/model.js";
import { keyFingerprint } from "../build2/protocol/challenge.js";
import type { TaskTest } from "../build2/protocol/task.js";
import { parseAgentKey } from "./agent-keys.js";

export interface AuxiliarySpec {
  readonly environment: string;
  /** A pattern for the auxiliary machine's name without its architecture. */
  readonly config: string;
}

export interface TestSpec extends TaskTest {
  /** The test package's name, in lower case. */
  readonly name: string;
  readonly constraint: string | undefined;
}

/** A package configuration, with what it inherits from the package filled in. */
export interface ConfigSpec {
  readonly name: string;
  readonly arguments: string;
  readonly builds: readonly { readonly text: string; readonly comment: string }[];
  readonly constraints: BuildConstraint[];
  readonly auxiliaries: readonly AuxiliarySpec[];
  /** The custom bots' keys. An invalid key has no fingerprint, but still excludes the operator's own agents. */
  readonly bots: readonly { readonly key: string; readonly fingerprint: string | undefined }[];
  readonly email: string | undefined;
  readonly warningEmail: string | undefined;
  readonly errorEmail: string | undefined;
}

/** What builds need from a manifest. Storing it keeps a queued package buildable if the parser later gets stricter. */
export interface PackageSpec {
  readonly format: 1;
  readonly name: string;
  readonly version: string;
  readonly project: string;
  /** The names of the dependencies in all alternatives, in lower case. */
  readonly depends: readonly string[];
  readonly requires: readonly string[];
  readonly tests: readonly TestSpec[];
  /** The package's configurations, of which the first is `default`. */
  readonly configs: readonly ConfigSpec[];
  /** For a package from git, the fragment that agents get in place of the requested one. */
  readonly pinnedFragment?: string | undefined;
}

export const parseSpec = (json: string): PackageSpec => JSON.parse(json);

function fingerprintOf(key: string): string | undefined {
  try {
    return keyFingerprint(parseAgentKey(key));
  } catch {
    return undefined;
  }
}

function configSpec(manifest: PackageManifest, config: PackageConfig): ConfigSpec {
  const settings = effectiveSettings(manifest, config);
  return {
    name: config.name,
    arguments: config.arguments,
    builds: settings.builds.map(({ text, comment }) => ({ text, comment })),
    constraints: settings.constraints,
    auxiliaries: settings.auxiliaries.map(({ environment, config }) => ({ environment, config })),
    bots: settings.botKeys.map((key) => ({ key, fingerprint: fingerprintOf(key) })),
    email: settings.email?.value,
    warningEmail: settings.warningEmail?.value,
    errorEmail: settings.errorEmail?.value,
  };
}

function testSpec(manifest: PackageManifest, test: TestDependency): TestSpec {
  const constraint = test.constraint && completeConstraint(test.constraint, manifest.version);
  const value = formatTest({ ...test, constraint });
  return { kind: test.kind, value, name: nameKey(test.name), constraint: constraint?.text };
}

export function specOf(manifest: PackageManifest): PackageSpec {
  const dependencies = manifest.depends.flatMap(({ alternatives }) => alternatives.flatMap((one) => one.dependencies));
  return {
    format: 1,
    name: manifest.name,
    version: manifest.version.text,
    project: manifest.project ?? manifest.name,
    depends: [...new Set(dependencies.map(({ name }) => nameKey(name)))],
    requires: manifest.requires.map(formatAlternatives),
    tests: manifest.tests.map((test) => testSpec(manifest, test)),
    configs: manifest.configs.map((config) => configSpec(manifest, config)),
  };
}
