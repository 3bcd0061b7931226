import { randomUUID } from "node:crypto";
import path from "node:path";
import { UserError } from "../../../platform/errors/user-error.js";
import { isExecutableFile } from "../../../platform/process/find-program.js";
import { IdMapping } from "../../../sandbox/id-mapping.js";
import { SYSTEM_PATH } from "../../../sandbox/options.js";
import { whyNoSandbox } from "../../../sandbox/probe.js";
import { BuildahContainer, type StorageDriver } from "./builder.js";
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
    const builder = await BuildahContainer.open(directory, ids, settings, driver);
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

/** Tries the builder on the file system of the workspaces. Throws if image builds cannot run here. */
export async function probeToolchain(workspaceRoot: string, settings: ImageSettings): Promise<Toolchain> {
  const isInstalled = (name: string): boolean =>
    SYSTEM_PATH.split(":").some((bin) => isExecutableFile(path.join(bin, name)));
  const missing = ["buildah", "runc"].filter((name) => !isInstalled(name));
  if (missing.length > 0) throw unable(`install ${missing.join(" and ")}`);
  const problem = await whyNoSandbox();
  if (problem) throw unable(problem);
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
