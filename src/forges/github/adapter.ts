import type { Config } from "../../config/config.js";
import type { Problem } from "../../config/problem.js";
import type { Forge } from "../forge.js";
import { App } from "./app.js";
import { resolveHead } from "./heads.js";
import { probeApp } from "./probe.js";
import { type ReportState, sendReport } from "./reporter.js";
import type { Repository, RepositoryData } from "./repository.js";
import { readSettings } from "./settings.js";
import { receive } from "./webhook.js";

// The adapter for GitHub, which acts as one or more GitHub Apps and reports with check runs.

export const check = (config: Config): Problem[] => readSettings(config).problems;

export function create(config: Config): Forge<RepositoryData, ReportState> {
  const { settings } = readSettings(config);
  const jwtSeconds = config["ci-github-jwt-validity-period"];
  const apps = [...settings.apps.values()].map((app) => new App(app, settings.apiUrl, jwtSeconds));

  function appOf({ account }: Repository): App {
    const app = apps.find(({ settings }) => settings.id === account);
    if (!app) throw new Error(`no ci-github-app-id-private-key is set for App ${account}`);
    return app;
  }

  return {
    receive: (webhook) => receive(webhook, settings),
    async resolve(event, { tries, signal }) {
      const client = appOf(event.repository).client(event.repository.data, signal);
      return resolveHead({ client, event, tries, signal });
    },
    async credentials(repository, { signal }) {
      return { user: "x-access-token", password: await appOf(repository).token(repository.data, "git", signal) };
    },
    report: async (report, memory, call) => sendReport({ app: appOf(report.repository), config }, report, memory, call),
    probe: async () => (await Promise.all(apps.map((app) => probeApp(app, config)))).flat(),
  };
}
