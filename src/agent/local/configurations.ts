import { nameKey } from "../../build2/name.js";
import type { PackageManifest } from "../../build2/package/model.js";
import { UserError } from "../../platform/errors/user-error.js";
import type { Log } from "../../platform/log/log.js";
import { auxiliaryPatternsOf, chooseAuxiliaries } from "../auxiliary/choose.js";
import type { AuxiliaryMachine, AuxiliaryUse } from "../auxiliary/machine.js";
import { type Configuration, wordsOf } from "../recipe/arguments.js";
import type { Plan } from "./plan.js";
import type { LocalPackage } from "./project.js";

export interface ConfigurationOptions {
  readonly targetConfig?: string;
  /** The name of one of the configurations in the packages' manifests. */
  readonly buildConfig?: string;
  readonly packageConfig?: string;
}

/** What a controller would put into one package's task. */
export interface PackageSetup {
  readonly configuration: Configuration;
  readonly auxiliaries: readonly AuxiliaryUse[];
}

const configOf = ({ configs }: PackageManifest, name: string | undefined) => configs.find((each) => each.name === name);

function localTestsOf({ tests }: PackageManifest, { projects }: Plan): PackageManifest[] {
  const manifests = projects.flatMap(({ packages }) => packages.map(({ manifest }) => manifest));
  return manifests.filter(({ name }) => tests.some((test) => nameKey(test.name) === nameKey(name)));
}

/** Works out each package's arguments and auxiliary machines. One that lacks the named configuration gets `default`. */
export function setUpPackages(
  plan: Plan,
  { targetConfig = "", buildConfig, packageConfig = "" }: ConfigurationOptions,
  machines: readonly AuxiliaryMachine[],
  log: Log,
): Map<LocalPackage, PackageSetup> {
  if (buildConfig !== undefined && !plan.packages.some(({ manifest }) => configOf(manifest, buildConfig))) {
    const names = new Set(plan.packages.flatMap(({ manifest }) => manifest.configs.map(({ name }) => name)));
    throw new UserError(`no package has the configuration ${buildConfig}; expected ${[...names].join(", ")}`);
  }
  const setUp = ({ manifest }: LocalPackage): PackageSetup => {
    const chosen = buildConfig && (configOf(manifest, buildConfig) ?? configOf(manifest, "default"));
    const configuration = {
      targetConfig: wordsOf(targetConfig),
      packageConfig: [...wordsOf(chosen ? chosen.arguments : ""), ...wordsOf(packageConfig)],
    };
    const wanted = auxiliaryPatternsOf([manifest, ...localTestsOf(manifest, plan)], chosen ? chosen.name : "default");
    if (machines.length > 0) return { configuration, auxiliaries: chooseAuxiliaries(wanted, machines) };
    if (wanted.length > 0) log.warning(`${manifest.name} is built without its auxiliary machines: --config names none`);
    return { configuration, auxiliaries: [] };
  };
  return new Map(plan.packages.map((each) => [each, setUp(each)]));
}
