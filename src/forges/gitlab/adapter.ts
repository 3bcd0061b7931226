import { z } from "zod";
import type { Config } from "../../config/config.js";
import type { Problem } from "../../config/problem.js";
import type { Forge } from "../forge.js";
import { Api } from "../hosted/api.js";
import { probeProblem } from "../hosted/probe.js";
import { loginFor } from "../hosted/repository.js";
import { checkSettings, readSettings } from "../hosted/settings.js";
import { type Memory, sendStatuses } from "./report.js";
import { resolve } from "./resolve.js";
import { receive } from "./webhook.js";

const tokenReply = z.object({ scopes: z.array(z.string()), expires_at: z.string().nullish() });

const EXPIRY_NOTICE_MILLISECONDS = 30 * 24 * 3600 * 1000;
/** GitLab's number for the role Developer, which is the lowest that may set a status. */
const DEVELOPER = 30;

async function probe(api: Api, config: Config): Promise<Problem[]> {
  const problem = (severity: Problem["severity"], message: string): Problem[] => [
    config.problem("ci-gitlab-token-file", message, { severity }),
  ];
  try {
    const { scopes, expires_at } = await api.get("personal_access_tokens/self", tokenReply);
    if (!scopes.includes("api")) return problem("error", `the token needs the scope api, but has ${scopes.join(", ")}`);
    const projects = await api.get(`projects?min_access_level=${DEVELOPER}&per_page=1`, z.array(z.unknown()));
    const isExpiring = Date.parse(expires_at ?? "") < Date.now() + EXPIRY_NOTICE_MILLISECONDS;
    return [
      ...(projects.length === 0 ? problem("warning", "the token has the role Developer or higher in no project") : []),
      ...(isExpiring ? problem("warning", `the token expires on ${expires_at}`) : []),
    ];
  } catch (error) {
    return [probeProblem(config, "gitlab", error)];
  }
}

export const check = (config: Config): Problem[] => checkSettings(config, "gitlab");

export function create(config: Config): Forge<null, Memory> {
  const settings = readSettings(config, "gitlab");
  const api = new Api(settings, "api/v4/");
  return {
    receive: (webhook) => receive(settings, webhook),
    resolve: (event, { signal, tries }) => resolve(api, event, signal, tries),
    credentials: async (repository) => loginFor(settings, repository),
    report: (report, memory, call) => sendStatuses(api, report, memory, call),
    probe: () => probe(api, config),
  };
}
