import { effectiveSettings } from "../../build2/build-selection.js";
import type { PackageManifest } from "../../build2/package/model.js";
import { matchesName } from "../../build2/pattern.js";
import type { Task } from "../../build2/protocol/task.js";
import { MAX_AUXILIARIES } from "../../build2/protocol/task.js";
import type { AuxiliarySpec } from "../../builds/package-spec.js";
import { UserError } from "../../platform/errors/user-error.js";
import { type AuxiliaryMachine, type AuxiliaryUse, offeredAuxiliaries } from "./machine.js";

/** Finds the machines that a controller has chosen for a task. */
export function auxiliariesOfTask(task: Task, machines: readonly AuxiliaryMachine[]): AuxiliaryUse[] {
  const unused = offeredAuxiliaries(machines);
  return task.auxiliaryMachines.map(({ environment: label, name }) => {
    const index = unused.findIndex(({ header }) => header.name === name);
    const [machine] = index < 0 ? [] : unused.splice(index, 1);
    if (!machine) throw new UserError(`the task needs an auxiliary machine that this agent did not offer: ${name}`);
    return { label, machine };
  });
}

/** Lists the `build-auxiliary` values of a package and its test packages, which fall back to their `default`. */
export function auxiliaryPatternsOf(manifests: readonly PackageManifest[], configName: string): AuxiliarySpec[] {
  return manifests.flatMap((manifest) => {
    const config = manifest.configs.find(({ name }) => name === configName) ?? manifest.configs[0];
    return (config ? effectiveSettings(manifest, config) : manifest.common).auxiliaries;
  });
}

/** Chooses as a controller would, but always the first machine that fits. Values with one label share a machine. */
export function chooseAuxiliaries(
  wanted: readonly AuxiliarySpec[],
  machines: readonly AuxiliaryMachine[],
): AuxiliaryUse[] {
  const labels = [...new Set(wanted.map(({ environment }) => environment))];
  if (labels.length > MAX_AUXILIARIES) {
    throw new UserError(`not more than ${MAX_AUXILIARIES} auxiliary machines are allowed`);
  }
  return labels.map((label) => {
    const patterns = wanted.filter(({ environment }) => environment === label).map(({ config }) => config);
    const machine = machines.find(({ config }) => patterns.every((pattern) => matchesName(pattern, config.name)));
    if (machine) return { label, machine };
    const names = machines.map(({ config }) => config.name).join(", ");
    throw new UserError(`no [[auxiliary]] machine matches ${patterns.join(" and ")}; the configuration has ${names}`);
  });
}
