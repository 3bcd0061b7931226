import { MAX_PIECE_SIZE, MAX_PIECES_A_REQUEST, parseLogRequest } from "../build2/protocol/live-log.js";
import { parseSession } from "../build2/protocol/session.js";
import type { AgentKeys } from "../builds/agent-keys.js";
import { appendLiveOutput } from "../builds/logs/live.js";
import type { BuildDatabase } from "../builds/tables.js";
import { readBody } from "../platform/http/body.js";
import { type Exchange, refuseUnintended } from "../platform/http/exchange.js";
import { send, TEXT_TYPE } from "../platform/http/reply.js";
import { parseOrRefuse, refuseUnknown, TOO_LARGE } from "./build-request.js";

/** Escaping can make a text half as long again, and the rest is room for the other values. */
const MAX_SIZE = 2 * MAX_PIECES_A_REQUEST * MAX_PIECE_SIZE;

/** Handles `?build-log`, with which an agent sends the output of a build that is still running. */
export async function buildLog(
  database: BuildDatabase,
  keys: AgentKeys | undefined,
  exchange: Exchange,
): Promise<void> {
  refuseUnintended(exchange);
  refuseUnknown(exchange.query, ["build-log"]);
  const body = await readBody(exchange, { maxSize: MAX_SIZE, tooLarge: TOO_LARGE });
  const request = await parseOrRefuse("log request", () => parseLogRequest(body));
  await appendLiveOutput(database, keys, parseSession(request.session, exchange.tenant), request);
  send(exchange, 200, TEXT_TYPE, "");
}
