import { ifValid } from "../../build2/error.js";
import { fitsSession, MAX_PART_LENGTH } from "../../build2/protocol/session.js";
import type { InteractiveMode, TaskRequest } from "../../build2/protocol/task-request.js";
import { parseVersion } from "../../build2/version.js";
import type { LoginRewrite } from "../../config/options/builds.js";
import { Refusal } from "../../platform/errors/refusal.js";
import type { AgentKeys } from "../agent-keys.js";
import { toolchainOf } from "../records.js";
import { checkAuxiliaryNames } from "./auxiliaries.js";
import type { CheckedTaskRequest } from "./capabilities.js";

/** The limits that the request's URL and the server put on which tasks the agent may get. */
export interface TaskScope
  extends Pick<
    CheckedTaskRequest,
    "repositories" | "serviceTypes" | "site" | "isLocal" | "locateSection" | "credentialsInTask"
  > {
  readonly interactive: InteractiveMode;
}

function checkedToolchain({ toolchainName, toolchainVersion }: TaskRequest): string {
  if (!fitsSession(toolchainName)) {
    throw new Refusal(400, "invalid task request toolchain-name: it must fit in one part of a path");
  }
  const version = fitsSession(toolchainVersion) ? ifValid(() => parseVersion(toolchainVersion)) : undefined;
  if (!version) throw new Refusal(400, "invalid task request toolchain-version: expected a version such as 0.17.0");
  return toolchainOf({ toolchainName, toolchainVersion: version.text });
}

function shownLogin({ agent, interactiveLogin }: TaskRequest, rewrites: readonly LoginRewrite[]): string | undefined {
  if (interactiveLogin === undefined || rewrites.length === 0) return interactiveLogin;
  const text = `${agent} ${interactiveLogin}`;
  // The length is limited because the operator's regular expressions could be very slow on a long text.
  const rewrite = text.length > 2 * MAX_PART_LENGTH ? undefined : rewrites.find(({ pattern }) => pattern.test(text));
  if (!rewrite) throw new Refusal(400, `unable to match login info '${text}'`);
  return text.replace(rewrite.pattern, rewrite.replacement);
}

/** Validates a task request. Returns `undefined` if its URL and its manifest ask for opposite interactive modes. */
export function checkTaskRequest(
  request: TaskRequest,
  { interactive, ...scope }: TaskScope,
  keys: AgentKeys | undefined,
  rewrites: readonly LoginRewrite[],
): CheckedTaskRequest | undefined {
  const toolchain = checkedToolchain(request);
  if (request.agent.length > MAX_PART_LENGTH)
    throw new Refusal(400, "invalid task request agent: the name is too long");
  const fingerprint = keys && request.fingerprint;
  if (keys && fingerprint === undefined) throw new Refusal(401, "unauthorized");
  checkAuxiliaryNames(request);

  const asked = request.interactiveMode ?? "false";
  if (asked !== "both" && interactive !== "both" && asked !== interactive) return undefined;
  return {
    request,
    toolchain,
    mode: asked === "both" ? interactive : asked,
    login: shownLogin(request, rewrites),
    fingerprint,
    isCustom: fingerprint !== undefined && !keys?.has(fingerprint),
    ...scope,
  };
}
