import path from "node:path";
import { UserError } from "../../platform/errors/user-error.js";
import type { EnvironmentDefinition } from "../../sandbox/environments/definition.js";
import { Environments } from "../../sandbox/environments/environments.js";
import { SandboxError } from "../../sandbox/options.js";
import type { JobApiContext } from "./job-api.js";

/**
 * Returns the store for builds that use the host's tools. If `definition` asks for a guest, this makes the files that
 * the guest starts from, so that a missing program or kernel is reported at start-up, as a fault of the table `key`.
 */
export async function openHostEnvironments(
  { config, log }: JobApiContext,
  definition: EnvironmentDefinition,
  key: string,
): Promise<Environments> {
  const environments = new Environments({ directory: path.join(config.queue.state_dir, "guests"), log });
  try {
    await using _lease = await environments.acquire(definition);
  } catch (error) {
    throw error instanceof SandboxError ? new UserError(`${config.file}: ${key}: ${error.message}`) : error;
  }
  return environments;
}
