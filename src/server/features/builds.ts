import { loadAgentKeys } from "../../builds/agent-keys.js";
import { Controller } from "../../builds/controller.js";
import { removeStaleBuilds, removeTenants } from "../../builds/expiry.js";
import { openBuilds } from "../../builds/open.js";
import type { BuildTables } from "../../builds/tables.js";
import { repositoryDirectory } from "../../config/options/repository.js";
import { buildForce } from "../../handlers/build-force.js";
import { buildResult } from "../../handlers/build-result.js";
import { buildTask } from "../../handlers/build-task.js";
import { ciCancel } from "../../handlers/ci-cancel.js";
import type { Site } from "../../site/site.js";
import type { Cleaning, Feature } from "../feature.js";

export { checkBuilds as check } from "../builds-check.js";

export async function start(site: Site): Promise<Feature> {
  const { config } = site;
  const builds = await site.shared(openBuilds);
  if (!builds) return {};
  await builds.planner.replan();

  const keyDirectory = config["build-bot-agent-keys"];
  const keys = keyDirectory === undefined ? undefined : await loadAgentKeys(keyDirectory);
  const controller = new Controller(builds, config, keys, config.email === undefined ? undefined : site.mail());
  const locator =
    repositoryDirectory(config) === undefined
      ? undefined
      : (await import("../published-builds.js")).buildPublished(site, builds);

  return {
    functions: {
      "build-task": (exchange) => buildTask(site, controller, locator, exchange),
      "build-result": (exchange) => buildResult(site, controller, exchange),
      "build-force": (exchange) => buildForce(site, builds, exchange),
      "ci-cancel": (exchange) => ciCancel(site, builds, exchange),
    },
  };
}

export const cleaners = {
  async tenants(site: Site, cleaning: Cleaning): Promise<void> {
    await removeTenants((await site.database()).withTables<BuildTables>(), cleaning);
  },
  async builds(site: Site, cleaning: Cleaning): Promise<void> {
    await removeStaleBuilds((await site.database()).withTables<BuildTables>(), cleaning);
  },
};
