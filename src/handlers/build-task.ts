import { CREDENTIALS_HEADER } from "../build2/protocol/credentials.js";
import { LOG_HEADER } from "../build2/protocol/live-log.js";
import { serializeTaskResponse, type TaskResponse } from "../build2/protocol/task.js";
import {
  BRANCH_HEADER,
  CACHE_HEADER,
  MAX_WAIT_SECONDS,
  QUEUE_HEADER,
  UNTRUSTED_HEADER,
  WAIT_HEADER,
} from "../build2/protocol/task-headers.js";
import { INTERACTIVE_MODES, parseTaskRequest } from "../build2/protocol/task-request.js";
import type { BuildController } from "../builds/controller.js";
import type { TaskScope } from "../builds/dispatch/check-request.js";
import { Refusal } from "../platform/errors/refusal.js";
import { readBody } from "../platform/http/body.js";
import { type Exchange, isFromThisMachine, refuseUnintended } from "../platform/http/exchange.js";
import { endOfWaiting } from "../platform/http/listener.js";
import { allValues, lastValue } from "../platform/http/parameters.js";
import { MANIFEST_TYPE, send } from "../platform/http/reply.js";
import { agentCallerOf, parseOrRefuse, refuseUnknown, TOO_LARGE } from "./build-request.js";
import type { RequestParts } from "./parts.js";

/** Given the server's root URL as an agent sees it, resolves to a function that locates each published section. */
export type SectionLocator = (site: string) => Promise<TaskScope["locateSection"]>;

const SERVICE_TYPE_NAMES = ["t", "tenant_service_type", "tenant-service-type"];

function waitSecondsOf({ request }: Exchange): number | undefined {
  const text = request.get(WAIT_HEADER);
  if (text === undefined) return undefined;
  if (!/^\d+(\.\d+)?$/.test(text)) throw new Refusal(400, "invalid header Brep-Wait: expected a number of seconds");
  return Math.min(Number(text), MAX_WAIT_SECONDS);
}

function reply(exchange: Exchange, response: TaskResponse | undefined, mark: string | undefined): void {
  const headers = {
    "Cache-Control": "no-store",
    [CREDENTIALS_HEADER]: response?.credentialsUrl,
    [LOG_HEADER]: response?.logUrl,
    [CACHE_HEADER]: response?.cacheAccess,
    [BRANCH_HEADER]: response?.branch && encodeURIComponent(response.branch),
    [UNTRUSTED_HEADER]: response?.isUntrusted ? "true" : undefined,
    [QUEUE_HEADER]: response ? undefined : mark,
  };
  for (const [name, value] of Object.entries(headers)) if (value) exchange.response.setHeader(name, value);
  send(exchange, 200, MANIFEST_TYPE, serializeTaskResponse(response));
}

/** Handles `?build-task`, with which an agent asks for work. A tenant in the URL is ignored. */
export async function buildTask(
  parts: RequestParts,
  controller: BuildController,
  locator: SectionLocator | undefined,
  exchange: Exchange,
): Promise<void> {
  refuseUnintended(exchange);
  const { query } = exchange;
  refuseUnknown(query, ["build-task", "r", "repository", "interactive", ...SERVICE_TYPE_NAMES]);
  const interactive = INTERACTIVE_MODES.find((mode) => mode === (lastValue(query, "interactive") ?? "both"));
  if (!interactive) throw new Refusal(400, "invalid parameter interactive: expected false, true or both");
  const repositories = [...allValues(query, "r"), ...allValues(query, "repository")];

  // The empty service type selects what has no service: the published packages and the CI requests of clients.
  const types = query.filter(({ name }) => SERVICE_TYPE_NAMES.includes(name)).map(({ value }) => value ?? "");
  const serviceTypes = types.length === 0 ? undefined : types.map((type) => type || "ci");

  const body = await readBody(exchange, { maxSize: parts.config["build-task-request-max-size"], tooLarge: TOO_LARGE });
  const [seconds, known] = [waitSecondsOf(exchange), exchange.request.get(QUEUE_HEADER)];
  if (seconds !== undefined && known !== undefined) {
    const mark = await controller.queue.waitForChange(known, seconds, endOfWaiting(exchange.response));
    return reply(exchange, undefined, mark);
  }
  const request = await parseOrRefuse("task request", () => parseTaskRequest(body));

  // The mark is read before the search, so that a job which arrives during the search changes it.
  const mark = seconds === undefined ? undefined : await controller.queue.mark();
  const caller = agentCallerOf(parts, exchange);
  const locateSection = types.length === 0 || types.includes("") ? await locator?.(caller.site) : undefined;
  const credentialsInTask = parts.config["build-credentials"] === "in-task";
  const place = { site: caller.site, isLocal: isFromThisMachine(exchange, parts.config.host) };
  const scope = { interactive, repositories, serviceTypes, locateSection, credentialsInTask, ...place };
  reply(exchange, await controller.takeTask(request, scope, caller), mark);
}
