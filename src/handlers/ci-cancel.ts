import type { Builds } from "../builds/builds.js";
import { cancelTenant } from "../builds/tenants.js";
import { Refusal } from "../platform/errors/refusal.js";
import { type Exchange, refuseUnintended } from "../platform/http/exchange.js";
import { lastValue } from "../platform/http/parameters.js";
import { send, TEXT_TYPE } from "../platform/http/reply.js";
import { readSmallForm } from "./build-request.js";
import type { RequestParts } from "./parts.js";

/** Handles `?ci-cancel=ID`, which stops the remaining builds of a CI request. */
export async function ciCancel(parts: RequestParts, builds: Builds, exchange: Exchange): Promise<void> {
  refuseUnintended(exchange);
  const token = await parts.access.require(exchange, "control");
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
