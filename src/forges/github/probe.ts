import type { Config } from "../../config/config.js";
import type { Problem } from "../../config/problem.js";
import { ApiError, ifMissing } from "./api.js";
import type { App } from "./app.js";

/** Each permission that the App needs, with its name in GitHub's settings. */
const PERMISSIONS = [
  ["checks", ["write"], "Checks: Read and write"],
  ["contents", ["read", "write"], "Contents: Read-only"],
  ["pull_requests", ["read", "write"], "Pull requests: Read-only"],
] as const;

const EVENTS = { push: "Push", pull_request: "Pull request" };

const ADVICE = new Map<number | undefined, string>([
  [401, "cannot log in; check its ID, its key and the clock"],
  [404, "is unknown; check its ID and ci-github-api-url"],
]);

/** Says what is wrong with the URL to which the App's webhooks go. It is not quoted, as a relay's URL is a secret. */
function urlFault(url: string, id: string): string | undefined {
  const query = new URLSearchParams(url.split("?")[1]);
  const isRight = query.get("app-id") === id && /^(success|failure)$/.test(query.get("warning") ?? "");
  return isRight
    ? undefined
    : `needs a webhook URL that ends in '?ci-github&app-id=${id}&warning=success' or '=failure'`;
}

/** Compares the App's settings on GitHub with what is needed. */
async function inspect(app: App): Promise<{ faults: (string | undefined)[]; isInstalled: boolean }> {
  const api = app.api();
  const { data } = await api("GET /app");
  const hook = (await api("GET /app/hook/config").catch(ifMissing))?.data ?? {};
  const faults = [
    ...PERMISSIONS.filter(([name, levels]) => !levels.some((level) => level === data?.permissions[name])).map(
      ([, , label]) => `lacks the repository permission '${label}'`,
    ),
    ...Object.entries(EVENTS)
      .filter(([event]) => !data?.events.includes(event))
      .map(([, label]) => `is not subscribed to the event '${label}'`),
    urlFault(hook.url ?? "", app.settings.id),
    hook.url && !hook.secret ? "has no webhook secret" : undefined,
    hook.content_type === "form" ? "sends its webhooks as forms, and must send JSON" : undefined,
  ];
  return { faults, isInstalled: data?.installations_count !== 0 };
}

/** Logs in as an App, and names what would keep it from working. */
export async function probeApp(app: App, config: Config): Promise<Problem[]> {
  const { id } = app.settings;
  const problem = (text: string, severity: Problem["severity"] = "error"): Problem =>
    config.problem("ci-github-app-id-private-key", `App ${id} ${text}`, { key: id, severity });
  try {
    const { faults, isInstalled } = await inspect(app);
    const errors = faults.flatMap((fault) => (fault ? problem(fault) : []));
    return isInstalled ? errors : [...errors, problem("is not installed on any account", "warning")];
  } catch (error) {
    if (!(error instanceof ApiError)) throw error;
    return [problem(`${ADVICE.get(error.status) ?? "could not be tried"}: ${error.message}`)];
  }
}
