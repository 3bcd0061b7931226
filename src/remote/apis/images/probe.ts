import { randomUUID } from "node:crypto";
import path from "node:path";
import { UserError } from "../../../platform/errors/user-error.js";
import { isExecutableFile } from "../../../platform/process/find-program.js";
import { IdMapping } from "../../../sandbox/id-mapping.js";
import { SYSTEM_PATH } from "../../../sandbox/options.js";
import { whyNoSandbox } from "../../../sandbox/probe.js";
import { runSandboxed } from "../../../sandbox/run.js";
import type { StorageDriver } from "./builder.js";
import { ContainerBuilder } from "./container-builder.js";
import type { ImageSettings } from "./settings.js";

/** The buildah version and the storage driver that work on this machine. */
export interface Toolchain {
  readonly driver: StorageDriver;
  readonly version: string;
}

const unable = (reason: string): UserError => new UserError(`image builds cannot run here: ${reason}`);

async function tryDriver(directory: string, ids: IdMapping, settings: ImageSettings, driver: StorageDriver) {
  const output = { stdout: "", stderr: "" };
  try {
    const builder = await ContainerBuilder.open({ directory, settings, driver }, ids);
    const { failure } = await builder.run(["info", "--debug", "--format", '{{index .debug "buildah version"}}'], {
      limits: { timeoutSeconds: 120 },
      onOutput: (chunk, stream) => (output[stream] += chunk),
    });
    return failure
      ? `buildah ${failure}: ${output.stderr.trim()}`
      : { driver, version: `buildah ${output.stdout.trim()}` };
  } finally {
    await ids.remove(directory);
  }
}

/** A guest runs the host's buildah, on a disk and a kernel with which `overlay` works. */
async function guestToolchain({ storage_driver: driver = "overlay" }: ImageSettings): Promise<Toolchain> {
  let output = "";
  await runSandboxed(["buildah", "--version"], { onOutput: (chunk) => (output += chunk) });
  const version = /^buildah version (\S+)/m.exec(output)?.[1];
  if (!version) throw unable(`buildah does not tell its version: ${output.trim()}`);
  return { driver, version: `buildah ${version}` };
}

/** Tries the builder on the file system of the workspaces. Throws if image builds cannot run here. */
export async function probeToolchain(workspaceRoot: string, settings: ImageSettings): Promise<Toolchain> {
  const isInstalled = (name: string): boolean =>
    SYSTEM_PATH.split(":").some((bin) => isExecutableFile(path.join(bin, name)));
  const inGuest = settings.isolation === "vm";
  const missing = ["buildah", "runc", ...(inGuest ? ["mount", "mkfs.ext4"] : [])].filter((name) => !isInstalled(name));
  if (missing.length > 0) throw unable(`install ${missing.join(" and ")}`);
  const problem = await whyNoSandbox();
  if (problem) throw unable(problem);
  if (inGuest) return guestToolchain(settings);
  using ids = await IdMapping.open();
  if (!ids.hasManyIds) throw unable("this user needs 65536 ids in /etc/subuid and /etc/subgid, and newuidmap");

  let errorText = "";
  for (const driver of settings.storage_driver ? [settings.storage_driver] : (["overlay", "vfs"] as const)) {
    // The directory is named like a job's workspace, so that the server removes it at start-up after a crash.
    const outcome = await tryDriver(path.join(workspaceRoot, randomUUID()), ids, settings, driver);
    if (typeof outcome !== "string") return outcome;
    errorText = outcome;
  }
  throw unable(errorText);
}
