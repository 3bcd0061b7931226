import path from "node:path";
import { type Manifest, valueOf } from "../../manifest/manifest.js";
import { Refusal } from "../../platform/errors/refusal.js";
import { checkedName, isTimestamp } from "./layout.js";

/** How many bytes to reserve for the timestamp and number that a snapshot's name adds to the configuration's. */
const SNAPSHOT_SUFFIX_BYTES = 30;

/** The values of an upload's request manifest. */
export interface Upload {
  readonly archive: string;
  readonly timestamp: string;
  /** The tenant's id. It is empty for the main repository. */
  readonly tenant: string;
  readonly instance: string;
  readonly project: string;
  readonly name: string;
  readonly version: string;
  readonly packageConfig: string;
  readonly cpu: string;
}

/** The values of the `bindist-result.manifest` in an uploaded archive. */
export interface BindistResult {
  readonly osName: string;
  readonly osVersion: string;
  readonly files: readonly string[];
}

/** The path, below the root, of the link to a configuration's latest snapshot. */
export interface LinkLocation {
  readonly parents: readonly string[];
  readonly config: string;
}

export function readUpload(request: Manifest): Upload {
  // The server writes these values, so a missing one is an internal error and not a refusal.
  const required = (name: string): string => {
    const value = valueOf(request, name);
    if (!value) throw new Error(`${name} manifest value expected`);
    return value;
  };
  const component = (name: string): string => checkedName(name, required(name));

  const [archive, timestamp, target] = [required("archive"), required("timestamp"), required("target")];
  if (archive !== path.basename(archive)) throw new Error(`archive '${archive}' is not a file name`);
  if (!isTimestamp(timestamp)) throw new Error(`invalid timestamp '${timestamp}'`);
  const cpu = /^([^-]+)-./.exec(target)?.[1];
  if (cpu === undefined) throw new Error(`CPU expected in target triplet '${target}'`);
  const packageConfig = required("package-config");
  if (packageConfig.startsWith(".")) throw new Refusal(400, "package-config manifest value may not start with dot");
  if (valueOf(request, "instance") === "") throw new Refusal(400, "instance manifest value expected");
  return {
    archive,
    timestamp,
    tenant: checkedName("tenant", valueOf(request, "tenant") ?? ""),
    instance: component("instance"),
    project: component("project"),
    name: component("name"),
    version: component("version"),
    packageConfig,
    cpu,
  };
}

/** Returns the name that the upload's distribution uses for its CPU in the names of package files. */
function cpuInFileNames({ instance, cpu }: Upload): string {
  const isIntel32 = /^i[3-6]86$/.test(cpu);
  if (instance === "fedora" && isIntel32) return "i686";
  if (instance !== "debian") return cpu;
  if (isIntel32) return "i386";
  if (cpu === "x86_64") return "amd64";
  return cpu === "aarch64" ? "arm64" : cpu;
}

/**
 * Names the configuration's link. It is the package configuration's name without the parts that are already in the
 * path, and with the CPU added if the package files are for one CPU.
 */
function configName(upload: Upload, { osName, osVersion, files }: BindistResult): string {
  const redundant = ["", "bindist", upload.instance, osName, osName + osVersion];
  const rest = upload.packageConfig
    .split(/[- ]/)
    .filter((part) => !redundant.includes(part))
    .join("-");
  const isForCpu = files.some((file) => file.includes(cpuInFileNames(upload)));
  if (rest === "") return isForCpu ? upload.cpu : "noarch";
  return isForCpu && !rest.includes(upload.cpu) ? `${upload.cpu}-${rest}` : rest;
}

export function linkLocationOf(upload: Upload, distribution: BindistResult): LinkLocation {
  const { tenant, instance, project, name, version } = upload;
  const osRelease = checkedName("OS release", distribution.osName + distribution.osVersion);
  return {
    parents: [...(tenant ? [tenant] : []), instance, osRelease, project, name, version],
    config: checkedName("package configuration", configName(upload, distribution), SNAPSHOT_SUFFIX_BYTES),
  };
}
