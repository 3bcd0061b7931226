import { CREDENTIALS_HEADER } from "../build2/protocol/credentials.js";
import { serializeTaskResponse } from "../build2/protocol/task.js";
import { INTERACTIVE_MODES, parseTaskRequest } from "../build2/protocol/task-request.js";
import type { BuildController } from "../builds/controller.js";
import type { TaskScope } from "../builds/dispatch/check-request.js";
import { Refusal } from "../platform/errors/refusal.js";
import { readBody } from "../platform/http/body.js";
import { type Exchange, refuseUnintended } from "../platform/http/exchange.js";
import { allValues, lastValue } from "../platform/http/parameters.js";
import { MANIFEST_TYPE, send } from "../platform/http/reply.js";
import { agentCallerOf, parseOrRefuse, refuseUnknown, TOO_LARGE } from "./build-request.js";
import type { RequestParts } from "./parts.js";

/** Given the server's root URL as an agent sees it, resolves to a function that locates each published section. */
export type SectionLocator = (site: string) => Promise<TaskScope["locateSection"]>;

const SERVICE_TYPE_NAMES = ["t", "tenant_service_type", "tenant-service-type"];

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

  // Upstream's agents can filter tasks by a tenant's service type. Here `ci` selects the CI requests, an empty type
  // selects everything, and other types select nothing.
  const types = query.filter(({ name }) => SERVICE_TYPE_NAMES.includes(name)).map(({ value }) => value);
  const wantsAll = types.length === 0 || types.some((type) => !type);

  const body = await readBody(exchange, { maxSize: parts.config["build-task-request-max-size"], tooLarge: TOO_LARGE });
  const request = await parseOrRefuse("task request", () => parseTaskRequest(body));

  const caller = agentCallerOf(parts, exchange);
  const locateSection = wantsAll ? await locator?.(caller.site) : undefined;
  const credentialsInTask = parts.config["build-credentials"] === "in-task";
  const scope = { interactive, repositories, locateSection, credentialsInTask };
  const response = wantsAll || types.includes("ci") ? await controller.takeTask(request, scope, caller) : undefined;
  exchange.response.setHeader("Cache-Control", "no-store");
  if (response?.credentialsUrl) exchange.response.setHeader(CREDENTIALS_HEADER, response.credentialsUrl);
  send(exchange, 200, MANIFEST_TYPE, serializeTaskResponse(response));
}
