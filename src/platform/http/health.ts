import { messageOf } from "../errors/message.js";
import type { Exchange } from "./exchange.js";
import { sendJson } from "./reply.js";

/** Answers a health check: 200 if every probe resolves, else 503 with the names of those that failed. */
export async function sendHealth(exchange: Exchange, probes: ReadonlyMap<string, Promise<unknown>>): Promise<void> {
  const results = await Promise.allSettled(probes.values());
  const failing = [...probes.keys()].filter((name, index) => {
    const result = results[index];
    if (result?.status === "rejected") exchange.log.error(`health of ${name}: ${messageOf(result.reason)}`);
    return result?.status === "rejected";
  });
  exchange.response.setHeader("Cache-Control", "no-store");
  if (failing.length === 0) sendJson(exchange, 200, { status: "ok" });
  else sendJson(exchange, 503, { status: "failing", failing });
}
