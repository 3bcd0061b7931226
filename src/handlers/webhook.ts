import { repositoriesWithRun, storeDelivery } from "../forges/deliveries.js";
import type { Forges } from "../forges/forges.js";
import { readBody } from "../platform/http/body.js";
import { type Exchange, originOf, refuseUnintended } from "../platform/http/exchange.js";
import { send, TEXT_TYPE } from "../platform/http/reply.js";
import { onFirstUse } from "../site/on-first-use.js";
import type { RequestParts } from "./parts.js";

/** GitHub sends no larger payload. */
const MAX_SIZE = 25 * 1024 * 1024;

/** Handles `?ci-NAME`, a forge's webhook. It only stores the events, so that the forge has its reply at once. */
export async function webhook(parts: RequestParts, forges: Forges, forge: string, exchange: Exchange): Promise<void> {
  const { request, query, log } = exchange;
  const delivery = await forges.adapterOf({ forge }).receive({
    method: request.method,
    headers: request.headers,
    query,
    body: onFirstUse(() => readBody(exchange, { maxSize: MAX_SIZE, tooLarge: "webhook size exceeds limit" })),
    async authorizePerson() {
      refuseUnintended(exchange);
      await parts.access.require(exchange, "control");
    },
    findRuns: (id, commit) => repositoriesWithRun(forges.database, forge, id, commit),
  });
  const site = originOf(exchange, parts.config.host) + parts.config.root;
  const count = await storeDelivery(forges.database, forge, delivery, site);
  if (count > 0) log.info(`queued the ${forge} delivery${delivery.id ? ` ${delivery.id}` : ""}`);
  send(exchange, 200, TEXT_TYPE, `${delivery.reply ?? (count > 0 ? "event is queued" : "nothing new to do")}\n`);
}
