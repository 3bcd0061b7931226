import pLimit from "p-limit";
import { loadAgentKeys } from "../../builds/agent-keys.js";
import { BuildController } from "../../builds/controller.js";
import { type CleanOptions, removeStaleBuilds, removeTenants } from "../../builds/expiry.js";
import { registerDelayMetrics } from "../../builds/monitor/metrics.js";
import { buildDatabaseOf } from "../../builds/open.js";
import { hasPrivateRepository } from "../../builds/tenants.js";
import { buildCredentials } from "../../handlers/build-credentials.js";
import { buildForce } from "../../handlers/build-force.js";
import { buildLog } from "../../handlers/build-log.js";
import { buildResult } from "../../handlers/build-result.js";
import { buildTask } from "../../handlers/build-task.js";
import { ciCancel } from "../../handlers/ci-cancel.js";
import type { Site } from "../../site/site.js";
import type { Feature } from "../feature.js";
import type { ServerParts } from "../parts.js";
import { buildPublished } from "../published-builds.js";

export { checkBuilds as check } from "../builds-check.js";

export async function start(parts: ServerParts): Promise<Feature> {
  const { site, config } = parts;
  const builds = await parts.builds();
  if (!builds) return {};
  await builds.planner.replan();

  const keyDirectory = config["build-bot-agent-keys"];
  const keys = keyDirectory === undefined ? undefined : await loadAgentKeys(keyDirectory);
  if (!keys && config["build-credentials"] === "signed" && (await hasPrivateRepository(builds.database))) {
    site.log.warning(
      "some CI requests have credentials for their repository, which no agent can get; " +
        "set build-bot-agent-keys or build-credentials in-task",
    );
  }
  const controller = new BuildController(builds, config, keys, config.email === undefined ? undefined : site.mail);
  const locator = buildPublished(parts, builds);
  const largeResults = pLimit(1);
  registerDelayMetrics(parts.metrics, builds, config, site.log);

  return {
    functions: {
      "build-task": (exchange) => buildTask(parts, controller, locator, exchange),
      "build-credentials": (exchange) => buildCredentials(parts, controller, exchange),
      "build-log": (exchange) => buildLog(builds.database, keys, exchange),
      "build-result": (exchange) => buildResult(parts, controller, largeResults, exchange),
      "build-force": (exchange) => buildForce(parts, builds, exchange),
      "ci-cancel": (exchange) => ciCancel(parts, builds, exchange),
    },
  };
}

export const cleaners = {
  async tenants(site: Site, options: CleanOptions): Promise<void> {
    await removeTenants(await buildDatabaseOf(site), options);
  },
  async builds(site: Site, options: CleanOptions): Promise<void> {
    await removeStaleBuilds(await buildDatabaseOf(site), site.config["build-toolchain-expiry"], options);
  },
};
