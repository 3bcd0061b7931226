import { Router } from "express";
import type { CleanOptions } from "../../builds/expiry.js";
import { removeForgeRecords } from "../../forges/expiry.js";
import { RELAY_PATH } from "../../forges/forges.js";
import { ForgeWorker } from "../../forges/worker.js";
import { relayGit } from "../../handlers/git-relay.js";
import { webhook } from "../../handlers/webhook.js";
import { type Exchange, exchangeOf } from "../../platform/http/exchange.js";
import type { Site } from "../../site/site.js";
import type { Feature } from "../feature.js";
import type { ServerParts } from "../parts.js";

export { checkForges as check, probeForges as probe } from "../forges-check.js";

export async function start(parts: ServerParts): Promise<Feature> {
  const { site, inboxes } = parts;
  const [forges, builds, ciInbox] = [await parts.forges(), await parts.builds(), inboxes.get("ci")];
  if (!forges || !builds || !ciInbox) return {};
  const worker = new ForgeWorker({ forges, builds, ciInbox, submitInbox: inboxes.get("submit") }, site.log);
  site.onClose(() => worker.stop());

  const receiver = (name: string) => (exchange: Exchange) => webhook(parts, forges, name, exchange).then(worker.wake);
  return {
    functions: Object.fromEntries([...forges.adapters.keys()].map((name) => [`ci-${name}`, receiver(name)])),
    openRouter: Router().use(`/${RELAY_PATH}`, (_, response) => relayGit(forges, exchangeOf(response))),
    idle: () => worker.stop(),
  };
}

export const cleaners = {
  async forges(site: Site, options: CleanOptions): Promise<void> {
    await removeForgeRecords((await site.database()).withTables(), options);
  },
};
