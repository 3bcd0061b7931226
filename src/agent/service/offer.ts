import type { Machine } from "../../build2/protocol/task-request.js";
import { asStandardVersion } from "../../build2/standard-version.js";
import { toGraphic } from "../../manifest/text.js";
import type { BuildMachine } from "../build/builder.js";
import { checksumOf } from "../build/checksum.js";
import type { MachineConfig } from "../config.js";

const COMPILERS: Readonly<Record<string, string>> = { "g++": "gcc", gcc: "gcc", "clang++": "clang", clang: "clang" };

/** A build machine, with the name and toolchain under which the agent offers it to controllers. */
export interface MachineOffer {
  readonly machine: BuildMachine;
  readonly header: Machine;
  readonly toolchainName: string;
  readonly toolchainVersion: string;
}

/** Extracts the version numbers from a line such as `g++ (Debian 12.2.0-14) 12.2.0`. */
function versionIn(line = ""): number[] {
  const [numbers] = /\d+(\.\d+)+/.exec(line.replace(/\(.*?\)/g, "")) ?? [];
  return numbers?.split(".").map(Number) ?? [];
}

/** Names a machine in build2's style, such as `linux_debian_12-gcc_12.2`, so that usual buildtab patterns match. */
function nameOf({ environmentInfo: { system, tools } }: BuildMachine): string {
  const compiler = Object.keys(tools).find((tool) => Object.hasOwn(COMPILERS, tool));
  const suffix = compiler ? `-${COMPILERS[compiler]}_${versionIn(tools[compiler]).slice(0, 2).join(".")}` : "";
  return `linux_${system.id}_${system.version}${suffix}`;
}

export function offerOf(machine: BuildMachine, config: MachineConfig): MachineOffer {
  const { recipe, environment, network, environmentInfo, kernel } = machine;
  const versions = Object.values(environmentInfo.tools);
  const [major = 0, minor = 0, patch = 0] = versionIn(versions[0]);
  const version = `${major}.${minor}.${patch}`;
  const name = config.name ?? nameOf(machine);
  const guest = kernel ? [`in a guest with Linux ${kernel.release}`] : [];
  return {
    machine,
    header: {
      id: `${name}-${checksumOf([recipe.sha256, environment, network, environmentInfo, ...(kernel ? [kernel] : [])]).slice(0, 12)}`,
      name,
      summary:
        config.summary ??
        toGraphic([`${environmentInfo.system.id} ${environmentInfo.system.version}`, ...versions, ...guest].join("; ")),
    },
    toolchainName: config["toolchain-name"] ?? recipe.name.replace(/[^\w.+-]/g, "_"),
    toolchainVersion:
      config["toolchain-version"] ?? (version !== "0.0.0" && asStandardVersion(version) ? version : "1.0.0"),
  };
}
