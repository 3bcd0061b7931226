import { randomInt } from "node:crypto";
import { matchesName } from "../../build2/pattern.js";
import type { Machine, TaskRequest } from "../../build2/protocol/task-request.js";
import { Refusal } from "../../platform/errors/refusal.js";
import type { AuxiliarySpec } from "../package-spec.js";

/** Removes the architecture from the start of a machine's name, since `build-auxiliary` patterns match the rest. */
const configOf = ({ name }: Machine): string => name.slice(name.indexOf("-") + 1);

export function checkAuxiliaryNames({ machines }: TaskRequest): void {
  for (const { name, role } of machines) {
    if (role !== "auxiliary" || /^[^-]+-./.test(name)) continue;
    throw new Refusal(400, `no ${name.startsWith("-") ? "architecture" : "OS"} component in machine name '${name}'`);
  }
}

/**
 * Picks a random matching auxiliary machine for each environment, or returns `undefined` if the agent lacks one. An
 * environment that is named twice gets one machine, which must match both patterns.
 */
export function pickAuxiliaries(
  wanted: readonly AuxiliarySpec[],
  { machines, auxiliaryRam = Number.POSITIVE_INFINITY }: TaskRequest,
): Map<string, Machine> | undefined {
  const picked = new Map<string, Machine>();
  const unused = new Set(machines.filter(({ role }) => role === "auxiliary"));
  let ramLeft = auxiliaryRam;
  for (const environment of new Set(wanted.map((auxiliary) => auxiliary.environment))) {
    const patterns = wanted.filter((auxiliary) => auxiliary.environment === environment);
    const fitting = [...unused].filter(
      (machine) =>
        (machine.ramMinimum ?? 0) <= ramLeft && patterns.every(({ config }) => matchesName(config, configOf(machine))),
    );
    const machine = fitting[randomInt(fitting.length || 1)];
    if (!machine) return undefined;
    picked.set(environment, machine);
    unused.delete(machine);
    ramLeft -= machine.ramMinimum ?? 0;
  }
  return picked;
}
