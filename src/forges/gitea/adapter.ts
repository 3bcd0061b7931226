import { z } from "zod";
import type { Config } from "../../config/config.js";
import type { Problem } from "../../config/problem.js";
import type { Forge, ReportMemory } from "../forge.js";
import { Api, undefinedIfMissing } from "../hosted/api.js";
import { probeProblem } from "../hosted/probe.js";
import { loginFor } from "../hosted/repository.js";
import { checkSettings, readSettings } from "../hosted/settings.js";
import { describeStatus, STATUS_NAME, statusKey } from "../hosted/status.js";
import type { Report } from "../report.js";
import { findRepository, resolve } from "./resolve.js";
import { receive } from "./webhook.js";

/** Gitea has no state for a canceled status. */
const STATES = { loading: "pending", building: "pending", passed: "success", failed: "failure", canceled: "error" };

interface Memory {
  /** The key of the status that the commit is known to have. */
  readonly shown?: string;
}

async function sendStatus(api: Api, report: Report, memory: ReportMemory<Memory>, signal: AbortSignal): Promise<void> {
  const key = statusKey(report);
  if (memory.state?.shown === key) return;
  const { at } = await findRepository(api, report.repository, signal);
  const { description, url } = await describeStatus(report);
  // If the reply is lost, the commit may have either status.
  await memory.save({});
  const status = { context: STATUS_NAME, state: STATES[report.state], description, target_url: url };
  await api.post(`${at}/statuses/${report.commit}`, status, signal);
  await memory.save({ shown: key });
}

async function probe(api: Api, config: Config): Promise<Problem[]> {
  try {
    await api.get("version", z.object({ version: z.string() }));
    // No repository can have this name. Gitea checks the token's scope before it looks, so 404 is the good answer.
    await api.post("repos/-/-/statuses/0", {}).catch(undefinedIfMissing);
    return [];
  } catch (error) {
    return [probeProblem(config, "gitea", error)];
  }
}

export const check = (config: Config): Problem[] => checkSettings(config, "gitea");

export function create(config: Config): Forge<null, Memory> {
  const settings = readSettings(config, "gitea");
  const api = new Api(settings, "api/v1/");
  return {
    receive: (webhook) => receive(settings, webhook),
    resolve: (event, { signal, tries }) => resolve(api, event, signal, tries),
    credentials: async (repository) => loginFor(settings, repository),
    report: (report, memory, { signal }) => sendStatus(api, report, memory, signal),
    probe: () => probe(api, config),
  };
}
