import { parseCredentialsRequest, serializeCredentials } from "../build2/protocol/credentials.js";
import { parseSession } from "../build2/protocol/session.js";
import type { BuildController } from "../builds/controller.js";
import { readBody } from "../platform/http/body.js";
import { type Exchange, refuseUnintended } from "../platform/http/exchange.js";
import { MANIFEST_TYPE, send } from "../platform/http/reply.js";
import { agentCallerOf, parseOrRefuse, refuseUnknown, TOO_LARGE } from "./build-request.js";
import type { RequestParts } from "./parts.js";

const MAX_SIZE = 16 * 1024;

/** Handles `?build-credentials`, with which an agent proves its key and gets the credentials of its task's repository. */
export async function buildCredentials(
  parts: RequestParts,
  controller: BuildController,
  exchange: Exchange,
): Promise<void> {
  refuseUnintended(exchange);
  refuseUnknown(exchange.query, ["build-credentials"]);
  const body = await readBody(exchange, { maxSize: MAX_SIZE, tooLarge: TOO_LARGE });
  const { session, signature } = await parseOrRefuse("credentials request", () => parseCredentialsRequest(body));

  const caller = agentCallerOf(parts, exchange);
  const credentials = await controller.giveCredentials(parseSession(session, caller.tenant), signature, caller);
  exchange.response.setHeader("Cache-Control", "no-store");
  send(exchange, 200, MANIFEST_TYPE, serializeCredentials(credentials));
}
