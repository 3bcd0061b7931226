import { openAccess } from "../auth/access.js";
import type { Builds } from "../builds/builds.js";
import { cancelTenant } from "../builds/tenants.js";
import { Refusal } from "../errors/refusal.js";
import { type Exchange, refuseUnintended } from "../http/exchange.js";
import { lastValue } from "../http/parameters.js";
import { send, TEXT_TYPE } from "../http/reply.js";
import type { Site } from "../site/site.js";
import { readSmallForm } from "./build-request.js";

/** `?ci-cancel=ID`. */
export async function ciCancel(site: Site, builds: Builds, exchange: Exchange): Promise<void> {
  refuseUnintended(exchange);
  const token = await site.shared(openAccess).require(exchange, "control");
  const parameters = await readSmallForm(exchange, ["ci-cancel", "id", "reason"]);
  const reason = lastValue(parameters, "reason")?.trim();
  if (!reason) throw new Refusal(400, "missing CI request cancellation reason");
  const id = lastValue(parameters, "ci-cancel") ?? lastValue(parameters, "id") ?? "";

  if (await cancelTenant(builds.database, id, reason)) {
    exchange.log.reference = id;
    exchange.log.warning(`${token ?? exchange.clientIp} canceled the CI request: ${reason.slice(0, 200)}`);
  }
  send(exchange, 200, TEXT_TYPE, `CI request ${id} has been canceled`);
}
