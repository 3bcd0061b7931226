import { existsSync } from "node:fs";
import path from "node:path";
import picomatch from "picomatch";
import { Refusal } from "../../../platform/errors/refusal.js";
import { findProgram, isExecutableFile } from "../../../platform/process/find-program.js";
import type { EnvironmentDefinition } from "../../../sandbox/environments/definition.js";
import type { KernelTarget } from "./request.js";
import type { QueuedSettings } from "./settings.js";

export interface EnvironmentChoice {
  /** `local` uses this machine's tools, `container` a root file system. */
  readonly backend: "local" | "container";
  readonly definition: EnvironmentDefinition;
  readonly program: string;
  readonly args: readonly string[];
  readonly requires: readonly string[];
}

/** Maps the architecture names that Debian and the kernel use to those that `uname -m` prints. */
const ARCHITECTURES = new Map(Object.entries({ amd64: "x86_64", arm64: "aarch64", ppc64el: "ppc64le" }));

const canonical = (arch: string): string => ARCHITECTURES.get(arch) ?? arch;

function fill(text: string, target: KernelTarget): string {
  return text.replace(/(?<!\$)\{(kver|arch)\}/g, (_, name: keyof KernelTarget) => target[name]);
}

/** Fills in `{kver}` and `{arch}`. Targets for which the result is the same share one root file system. */
function filled(
  { bootstrap, refresh, env, vm, ...rest }: EnvironmentDefinition,
  target: KernelTarget,
): EnvironmentDefinition {
  return {
    ...rest,
    bootstrap: bootstrap && fill(bootstrap, target),
    refresh: refresh && fill(refresh, target),
    vm: vm?.kernel ? { ...vm, kernel: fill(vm.kernel, target) } : vm,
    env: env && Object.fromEntries(Object.entries(env).map(([name, value]) => [name, fill(value, target)])),
  };
}

function locate(program: string, { tools = [] }: EnvironmentDefinition): string | undefined {
  if (path.isAbsolute(program)) return isExecutableFile(program) ? program : undefined;
  return tools.map((tool) => path.join(tool, "bin", program)).find(isExecutableFile) ?? findProgram(program);
}

/** Returns how to build in this environment, or, as a string, the name of what this machine lacks for it. */
function consider(
  settings: QueuedSettings,
  entry: QueuedSettings["environments"][number],
  target: KernelTarget,
  hasSandbox: boolean,
): EnvironmentChoice | string {
  const { kver: _kver, arch: _arch, requires: wanted, ...given } = entry;
  const [program = "", ...args] = settings.command.map((word) => fill(word, target));
  const common = { definition: filled(given, target), args, requires: wanted.map((file) => fill(file, target)) };
  // A root file system may bring its own kernel.
  const kernel = given.url === undefined ? common.definition.vm?.kernel : undefined;
  const missing = [...common.requires, ...(given.tools ?? []), kernel].find((file) => file && !existsSync(file));
  if (missing !== undefined) return missing;
  if (given.isolation === "vm" && !hasSandbox) return "a sandbox for guests";
  if (given.url !== undefined)
    return hasSandbox ? { ...common, backend: "container", program } : "a sandbox for containers";
  const located = locate(program, given);
  return located === undefined ? program : { ...common, backend: "local", program: located };
}

/** Chooses the first environment for the target that this machine can provide, preferring local to container. */
export function chooseEnvironment(
  settings: QueuedSettings,
  target: KernelTarget,
  hasSandbox: boolean,
): EnvironmentChoice {
  const considered = settings.environments
    .filter(
      ({ kver, arch }) =>
        picomatch.isMatch(target.kver, kver) && picomatch.isMatch(canonical(target.arch), canonical(arch)),
    )
    .map((entry) => consider(settings, entry, target, hasSandbox));
  const choices = considered.filter((each) => typeof each !== "string");
  const choice = choices.find(({ backend }) => backend === "local") ?? choices[0];
  if (choice) return choice;
  const offered = settings.environments.map(({ kver, arch }) => `${kver} on ${arch}`);
  const reason =
    considered.length > 0 ? `lacks ${considered.join(" and ")}` : `offers ${[...new Set(offered)].join(", ")}`;
  throw new Refusal(400, `no environment for kver ${target.kver} and arch ${target.arch}: this server ${reason}`);
}
